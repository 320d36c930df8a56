"""Put a sine through the loop, and judge the estimate as a converter's record."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from onebit.acquiring import acquire
from onebit.files.picture import check_picture
from onebit.sine import sine_figures
from protocol.errors import OnebitError


def run_sine_test(
    samples: int, frequency: float, level: float, plot: Path | None, options: dict[str, Any]
) -> dict[str, Any]:
    """Acquire a sine `level` dB below full scale, with `acquire`'s options. Returns its figures."""
    if plot is not None:
        check_picture(plot)
    if options["norm_bound"] is not None:
        raise OnebitError("a sine test needs a full scale: give `input_range`, not `norm_bound`")
    low, high = options["input_range"] or (-1.0, 1.0)
    wave = np.sin(2 * np.pi * frequency * np.arange(samples)) * 10 ** (-level / 20)
    signal = (low + high + (high - low) * wave) / 2
    options = dict(options, input_range=(low, high))
    result = acquire(signal, **options)
    figures = sine_figures(result.estimate, high - low)
    if plot is not None:
        figures.plot(plot)
    summary = {field.name: getattr(figures, field.name) for field in fields(figures) if field.repr}
    return summary | {
        key: getattr(result, key)
        for key in ("decisions", "error_budget", "calibration", "warnings")
    }
