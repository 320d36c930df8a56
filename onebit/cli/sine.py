"""`onebit sine`."""

from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from acquisition.options import ControllerOptions, SensorOptions
from onebit.acquiring import acquire
from onebit.cli.console import report
from onebit.cli.plugins import with_plugins
from onebit.files.picture import check_picture
from onebit.sine import sine_figures
from protocol.errors import OnebitError


def sine(
    samples: int,
    frequency: float,
    level: float,
    plot: Path | None,
    sensing: SensorOptions,
    control: ControllerOptions,
    as_json: bool,
) -> None:
    """Acquire a sine `level` dB below full scale, and judge the estimate."""
    if plot is not None:
        check_picture(plot)
    if sensing.norm_bound is not None:
        raise OnebitError("a sine test needs a full scale: give --input-range, not --norm-bound")
    low, high = sensing.input_range or (-1.0, 1.0)
    wave = np.sin(2 * np.pi * frequency * np.arange(samples)) * 10 ** (-level / 20)
    options = vars(with_plugins(control)) | vars(replace(sensing, input_range=(low, high)))
    result = acquire((low + high + (high - low) * wave) / 2, **options)
    figures = sine_figures(result.estimate, high - low)
    if plot is not None:
        figures.plot(plot)
    summary = {field.name: getattr(figures, field.name) for field in fields(figures) if field.repr}
    summary |= {name: getattr(result, name) for name in ("decisions", "calibration", "warnings")}
    report(summary, as_json)
