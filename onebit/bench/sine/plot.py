"""The picture of a sine test."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acquisition.sensor.source import Samples
from onebit.bench.sine.fit import aliased, fit_tones
from onebit.files.picture import check_picture, save_picture

if TYPE_CHECKING:
    from onebit.bench.sine.figures import SineFigures

_MOST_POINTS = 4096  # of the spectrum; a longer one shows the largest of each group of bins


def plot_sine(figures: "SineFigures", path: Path) -> None:
    """Write the spectrum to a file."""
    check_picture(path)
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    draw_spectrum(figure.subplots(), figures)
    save_picture(figure, path)


def draw_spectrum(axes: Axes, figures: "SineFigures") -> None:
    """The sine and its harmonics at their fitted levels, over the spectrum of all but the sine.

    A window would spread the sine over the whole spectrum of a short record, so it is taken out.
    """

    def levels_of(amplitudes: Samples | list[float]) -> Samples:
        return np.asarray(
            20 * np.log10(np.maximum(np.divide(amplitudes, figures.amplitude), 1e-16))
        )

    frequencies, amplitudes = _spectrum(fit_tones(figures.samples, [figures.frequency]).rest)
    levels, marks = levels_of(amplitudes), levels_of(list(figures.harmonics.values()))
    bottom = min(float(np.median(levels)) - 25, -40)
    axes.plot(frequencies, levels, linewidth=0.6, label="all but the sine")
    axes.plot([figures.frequency] * 2, [bottom, 0], "C1o-", markevery=[1], label="the sine")
    places = [aliased(order * figures.frequency) for order in figures.harmonics]
    axes.plot(places, marks, "C3.", label="harmonics")
    for order, place, mark in zip(figures.harmonics, places, marks, strict=True):
        axes.annotate(
            str(order), (place, mark), (0, 6), textcoords="offset points", ha="center", color="C3"
        )
    axes.set(
        xlabel="cycles per sample",
        ylabel="dB relative to the sine",
        xlim=(0, 0.5),
        ylim=(bottom, max(float(levels.max()), 0) + 5),
        title=f"SNDR {figures.sndr_db:.1f} dB, ENOB {figures.enob:.2f}, "
        f"SFDR {figures.sfdr_db:.1f} dB, THD {figures.thd_db:.1f} dB",
    )
    axes.legend(loc="upper left" if figures.frequency > 0.25 else "upper right")
    axes.grid(alpha=0.3)


def _spectrum(record: Samples) -> tuple[Samples, Samples]:
    window, size = np.blackman(len(record)), max(2 * len(record), 1024)
    amplitudes = 2 * np.abs(np.fft.rfft(record * window, size)) / window.sum()
    starts = np.arange(0, len(amplitudes), max(1, len(amplitudes) // _MOST_POINTS))
    return np.asarray(starts / size, float), np.maximum.reduceat(amplitudes, starts)
