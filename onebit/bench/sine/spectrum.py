"""The spectrum of a sine test, as a picture."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acquisition.sensor.source import Samples
from onebit.bench.sine.fit import aliased, fit_tones
from onebit.files.picture import check_picture, save_picture

_MOST_POINTS = 4096  # of the spectrum; a longer one shows the largest of each group of bins


def plot_spectrum(
    path: Path, samples: Samples, frequency: float, harmonics: dict[int, float], title: str
) -> None:
    """Write the spectrum alone to a file."""
    check_picture(path)
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    draw_spectrum(figure.add_subplot(title=title), samples, frequency, harmonics)
    save_picture(figure, path)


def draw_spectrum(
    axes: Axes, samples: Samples, frequency: float, harmonics: dict[int, float]
) -> None:
    """The sine and its harmonics at their fitted levels, over the spectrum of all but the sine.

    A window would spread the sine over the whole spectrum of a short record, so it is taken out.
    """
    fit = fit_tones(samples, [frequency])
    frequencies, amplitudes = _spectrum(fit.rest)
    levels, marks = (
        20 * np.log10(np.maximum(each / fit.amplitudes[0], 1e-16))
        for each in (amplitudes, np.array(list(harmonics.values())))
    )
    bottom = min(float(np.median(levels)) - 25, -40)
    axes.plot(frequencies, levels, linewidth=0.6, label="all but the sine")
    axes.plot([frequency] * 2, [bottom, 0], "C1o-", markevery=[1], label="the sine")
    places = [aliased(order * frequency) for order in harmonics]
    axes.plot(places, marks, "C3.", label="harmonics")
    labelled: list[tuple[float, float]] = []
    for mark, place, order in sorted(zip(marks, places, harmonics, strict=True), reverse=True):
        if any(abs(place - x) < 0.012 and abs(mark - y) < 6 for x, y in labelled):
            continue  # it would overprint a larger one's label
        labelled.append((place, mark))
        axes.annotate(
            str(order), (place, mark), (0, 6), textcoords="offset points", ha="center", color="C3"
        )
    axes.set(xlabel="cycles per sample", ylabel="dB relative to the sine", xlim=(0, 0.5))
    axes.set_ylim(bottom, max(float(levels.max()), 0) + 5)
    axes.legend(loc="upper left" if frequency > 0.25 else "upper right")
    axes.grid(alpha=0.3)


def _spectrum(record: Samples) -> tuple[Samples, Samples]:
    window, size = np.blackman(len(record)), max(2 * len(record), 1024)
    amplitudes = 2 * np.abs(np.fft.rfft(record * window, size)) / window.sum()
    starts = np.arange(0, len(amplitudes), max(1, len(amplitudes) // _MOST_POINTS))
    return np.asarray(starts / size, float), np.maximum.reduceat(amplitudes, starts)
