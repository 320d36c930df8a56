"""Real parts, as the keys of a `FrontEnd`. A figure that no datasheet gives is marked "model"."""

import math
from typing import Any

# The DAC is an MCP4728. Each comparator's noise is a model value.
_DAC = {
    "dac_bits": 12,
    "dac_range": (-1.65, 1.65),
    "gain": "fit",
    "dac_inl": 2,
    "dac_gain_error": 0.004,
    "dac_offset": 5e-3,
}
# An LMX331's input ends 0.7 V below the supply, so its DAC uses the internal 2.048 V reference.
_LMX331 = _DAC | {"dac_range": (-1.024, 1.024)}
PRESETS: dict[str, dict[str, Any]] = {
    "lmx331": _LMX331 | {"noise": 50e-6, "offset": 0.2e-3},
    # The comparator's offset over temperature, with the DAC's on the side where the two add up.
    "lmx331h-worst": _LMX331
    | {"noise": 180e-6, "offset": 9e-3, "hysteresis": 2e-3, "dac_offset": -5e-3},
    "tlv1805": _DAC | {"noise": 180e-6, "offset": 0.5e-3, "hysteresis": 14e-3},
}


def _microcontroller(bits: int, settles: float, delay: float, **figures: float) -> dict[str, Any]:
    """Its DAC settles to one step in `settles` seconds, and its comparator then takes `delay`."""
    return {
        "dac_bits": bits,
        "dac_range": (-1.65, 1.65),
        "gain": "fit",
        "sample_and_hold": False,
        "decision_rate": 1 / (settles + delay),
        "dac_settling": settles / math.log(2**bits),  # model: one pole, and a full-scale step
        "noise": 500e-6,  # model
        **figures,
    }


# Offsets, INLs and gain errors are the datasheets' limits. Energies per instruction are model
# values, for a core that takes 150, 300 or 100 µA per MHz.
PRESETS["stm32g474"] = _microcontroller(  # DS12288, with a fast DAC
    12, 64e-9, 16.7e-9, offset=-9e-3, dac_inl=5, cpu_clock=170e6, energy_per_instruction=0.5e-9
)
PRESETS["c2000"] = _microcontroller(  # SPRS945, the CMPSS of a TMS320F28004x
    12,
    1e-6,
    60e-9,  # model
    offset=25e-3,
    dac_inl=16,
    dac_gain_error=0.02,
    cpu_clock=100e6,
    energy_per_instruction=1e-9,
)
PRESETS["mspm0"] = _microcontroller(  # SLASF88, an MSPM0G350x
    8, 1.5e-6, 32e-9, offset=20e-3, cpu_clock=80e6, energy_per_instruction=0.33e-9
)
