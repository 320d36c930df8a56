"""Put a sine through the loop, and judge the estimate as a converter's record."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from acquisition.options import interval
from onebit.bench.sine.figures import SineFigures, check_cycles, figures_of
from onebit.files.picture import check_picture
from onebit.files.signals import Signal
from onebit.loop.acquiring import acquire
from protocol.errors import OnebitError

SAMPLES, FREQUENCY, LEVEL_DB = 4096, 0.0473, 0.5


def sine_for(
    options: dict[str, Any],
    samples: int = SAMPLES,
    frequency: float = FREQUENCY,
    level: float = LEVEL_DB,
) -> tuple[Signal, dict[str, Any]]:
    """A sine `level` dB below the full scale of `acquire`'s options, and those with their range."""
    if options.get("norm_bound") is not None:
        raise OnebitError("a sine test needs a full scale: give `input_range`, not `norm_bound`")
    low, high = interval("input_range", options.get("input_range") or (-1.0, 1.0))
    wave = np.sin(2 * np.pi * frequency * np.arange(samples)) * 10 ** (-level / 20)
    return Signal((low + high + (high - low) * wave) / 2), dict(options, input_range=(low, high))


def merits(figures: SineFigures, energy: float | None) -> dict[str, float]:
    """Walden's E/2^ENOB, and Schreier's SNDR + 10·log₁₀(bandwidth/power), for E per sample.

    The bandwidth is half the sample rate, so bandwidth/power is 1/2E.
    """
    if not energy:
        return {}
    schreier = figures.sndr_db - 10 * float(np.log10(2 * energy))
    return {"walden_joules": energy / 2**figures.enob, "schreier_db": schreier}


def run_sine_test(
    samples: int, frequency: float, level: float, plot: Path | None, options: dict[str, Any]
) -> dict[str, Any]:
    """Acquire a sine `level` dB below full scale, with `acquire`'s options. Returns its figures."""
    if plot is not None:
        check_picture(plot)
    check_cycles(frequency, samples)
    signal, options = sine_for(options, samples, frequency, level)
    result = acquire(signal, **options)
    figures = figures_of(result.estimate, float(np.ptp(options["input_range"])), frequency)
    if plot is not None:
        figures.plot(plot)
    summary = {field.name: getattr(figures, field.name) for field in fields(figures) if field.repr}
    keys = ("decisions", "energy_per_sample", "energy_omits", "error_budget", "calibration")
    summary |= {key: getattr(result, key) for key in keys}
    summary["warnings"] = [*result.warnings, *figures.warnings]
    return summary | merits(figures, result.energy_per_sample)
