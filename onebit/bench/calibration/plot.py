"""`Calibration.plot`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from onebit.files.picture import check_picture, save_picture
from protocol.measured_part import MeasuredPart


def draw(part: MeasuredPart, path: Path | None) -> Figure:
    """The taps, the thresholds and the figures."""
    if path is not None:
        check_picture(path)
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    taps, levels, words = figure.subplots(1, 3, width_ratios=(3, 2, 2))
    errors, doubt = 100 * (part.weights - 1), 100 * part.uncertainty.get("weights", 0)
    taps.errorbar(np.arange(len(errors)), errors, doubt, fmt="o", markersize=3, linewidth=1)
    taps.set(title="Each tap, ± one deviation", xlabel="tap", ylabel="weight error (%)")
    swing = np.linspace(-1, 1, 101)
    nominal = np.interp(swing, (-1, 1), part.dac_range or (-1, 1))
    true = (nominal + part.bow * (1 - swing**2) - part.offset) / part.gain
    levels.plot(nominal, 1e3 * (true - nominal))
    levels.set(
        title="Offset, gain and bow", xlabel="nominal threshold (V)", ylabel="its error (mV)"
    )
    for axes in (taps, levels):
        axes.grid(alpha=0.3)
    words.text(0, 0.5, str(part), family="monospace", size=8, va="center", linespacing=2)
    words.set_axis_off()
    if path is not None:
        save_picture(figure, path)
    return figure
