"""`Calibration.plot`."""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from onebit.files.picture import check_picture, save_picture
from protocol.measured_part import MeasuredPart


def draw(part: MeasuredPart, path: Path | None) -> Figure:
    """The taps, the thresholds and the figures."""
    if path is not None:
        check_picture(path)
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    if part.bit_weights is None:
        taps, levels, words = figure.subplots(1, 3, width_ratios=(3, 2, 2))
        _draw_taps(part, taps, levels)
    else:
        ratios, words = figure.subplots(1, 2)
        _draw_bits(part, ratios)
    text = "\n".join(
        textwrap.fill(line, 60, subsequent_indent=" " * 12) for line in str(part).split("\n")
    )
    words.text(
        0, 0.5, text, family="monospace", size=8, va="center", linespacing=2, parse_math=False
    )
    words.set_axis_off()
    if path is not None:
        save_picture(figure, path)
    return figure


def _draw_bits(part: MeasuredPart, axes: Axes) -> None:
    weights = np.abs(np.asarray(part.bit_weights))
    bits, unmeasured = np.arange(len(weights))[::-1], list(part.unmeasured or ())
    axes.semilogy(bits, weights, "o", base=2, label="measured")
    if unmeasured:
        axes.plot(bits[unmeasured], weights[unmeasured], "o", mfc="white", label="as designed")
        axes.legend()
    axes.set(title="Bit weights", xlabel="bit", ylabel="weight (steps)", xticks=bits)
    axes.invert_xaxis()
    axes.grid(alpha=0.3)


def _draw_taps(part: MeasuredPart, taps: Axes, levels: Axes) -> None:
    errors, doubt = 100 * (part.weights - 1), 100 * part.uncertainty.get("weights", 0)
    taps.errorbar(np.arange(len(errors)), errors, doubt, fmt="o", markersize=3, linewidth=1)
    taps.set(title="Each tap, ± one deviation", xlabel="tap", ylabel="tap weight's error (%)")
    swing = np.linspace(-1, 1, 101)
    nominal = np.interp(swing, (-1, 1), part.dac_range or (-1, 1))
    true = (nominal + part.bow * (1 - swing**2) - part.offset) / part.gain
    levels.plot(nominal, 1e3 * (true - nominal))
    levels.set(
        title="Offset, gain and bow", xlabel="nominal threshold (V)", ylabel="its error (mV)"
    )
    for axes in (taps, levels):
        axes.grid(alpha=0.3)
