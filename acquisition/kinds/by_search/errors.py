"""What the declared faults add to the error of each sample of a search."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.searches.running import Trace
from protocol.declaration import Declaration

Vector = NDArray[np.float64]
# Shares of a fault's size that reach the error, as measured on all three searches.
_NOISE_KEPT, _HYSTERESIS_KEPT, _DROOP_KEPT = 0.85, 0.35, 0.7


def fault_errors(
    sensor: Declaration, values: Vector, counts: NDArray[Any], frames: Vector
) -> dict[str, Vector]:
    """By cause, for centred estimates that took so many decisions, at these times in frames."""
    datasheet, ones, size = sensor.datasheet, np.ones(len(values)), np.abs(values)
    errors = {"noise": _NOISE_KEPT * datasheet.noise * ones}
    if faults := datasheet.tolerances:
        turned = 2 * np.pi * frames / (faults.drift_period or 1e-9)
        errors |= {
            "offset": faults.offset * ones,
            "dac_offset": faults.dac_offset * ones,
            "drift": faults.drift * np.minimum(turned, 1),
            "hysteresis": _HYSTERESIS_KEPT * faults.hysteresis * ones,
            "weight_error": faults.weight_error * size,
            "droop": _DROOP_KEPT * (1 - (1 - faults.droop) ** counts) * size,
        }
        if dac := datasheet.dac:
            half = dac.step * 2 ** (dac.bits - 1)
            swing = (values - dac.low) / half - 1
            errors["dac_gain_error"] = faults.dac_gain_error * half * np.abs(swing)
            errors["dac_inl"] = faults.dac_inl * dac.step * np.abs(1 - swing**2)
    return {cause: part for cause, part in errors.items() if part.any()}


def flip_errors(trace: Trace, flip: float) -> Vector:
    """In levels. After a flipped decision, all later ones push the estimate against its threshold.

    So a flip costs that threshold's distance from the sample: e² = flip·Σ (threshold − estimate)².
    """
    owners = np.repeat(np.arange(len(trace.counts)), trace.counts)
    squares = (trace.thresholds - trace.centres[owners]) ** 2
    return np.asarray(np.sqrt(flip * np.bincount(owners, squares, len(trace.counts))))
