"""A converter's figures from a sine test, as IEEE Std 1241 defines them.

They come from least-squares fits in time, so they need no window and no whole number of cycles.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from acquisition.options import number
from acquisition.sensor.source import Samples, as_samples, check_finite
from onebit.scoring import decibels
from protocol import limits
from protocol.errors import OnebitError

_HARMONICS = range(2, 11)
_SHORTEST = 64


@dataclass(frozen=True, eq=False)
class SineFigures:
    """Frequencies are in cycles per sample."""

    sndr_db: float  # the fitted sine over all else but the mean; the standard's SINAD
    enob: float  # log₂ of the full scale over √12 times the rms of all else
    sfdr_db: float  # the sine over the largest other tone
    thd_db: float  # harmonics 2 to 10, aliased, over the sine
    frequency: float
    amplitude: float
    samples: Samples = field(repr=False)

    def plot(self, path: str | Path) -> None:
        """Draw the spectrum. Its window is for the eye alone."""
        from matplotlib.figure import Figure

        frequencies, spectrum = _spectrum(self.samples, 2)
        levels = 20 * np.log10(np.maximum(spectrum / self.amplitude, 1e-16))
        figure = Figure(figsize=(9, 4.5), layout="constrained")
        axes = figure.subplots()
        axes.plot(frequencies, levels, linewidth=0.6)
        for order in _HARMONICS:
            place = int(np.abs(frequencies - _aliased(order * self.frequency)).argmin())
            axes.annotate(
                str(order),
                (frequencies[place], levels[max(0, place - 20) : place + 21].max()),
                (0, 6),
                textcoords="offset points",
                ha="center",
                color="C3",
            )
        axes.set(
            xlabel="cycles per sample",
            ylabel="dB below the sine",
            xlim=(0, 0.5),
            ylim=(np.median(levels) - 25, 5),
        )
        axes.set_title(
            f"SNDR {self.sndr_db:.1f} dB, ENOB {self.enob:.2f}, "
            f"SFDR {self.sfdr_db:.1f} dB, THD {self.thd_db:.1f} dB"
        )
        axes.grid(alpha=0.3)
        figure.savefig(path, dpi=100)


def sine_figures(samples: ArrayLike, full_scale: float) -> SineFigures:
    """Judge a converter by its record of a pure sine.

    Parameters
    ----------
    samples : array
        The record: at least 64 samples.
    full_scale : float
        The width of the converter's range, in the samples' unit.

    Returns
    -------
    SineFigures

    Examples
    --------
    >>> codes = np.round(127 * np.sin(0.37 * np.arange(4096)))
    >>> round(onebit.sine_figures(codes, full_scale=256).enob, 1)
    8.0
    """
    record = np.asarray(as_samples(samples), float)
    check_finite(record, 0)
    full_scale = number("full_scale", full_scale, float, limits.SMALLEST, limits.LARGEST)
    if record.ndim != 1 or len(record) < _SHORTEST or np.ptp(record) == 0:
        raise OnebitError(
            f"a sine test needs one channel of at least {_SHORTEST} samples that vary"
        )
    frequency = _strongest(record)
    (amplitude,), rest = _fit(record, [frequency])
    noise = float(np.sqrt(np.mean(rest**2)))
    tones = [frequency]
    for order in _HARMONICS:  # each alias once, and none that cannot be told from 0 or ½
        alias = _aliased(order * frequency)
        if min(abs(alias - other) for other in [0, 0.5, *tones]) > 0.5 / len(record):
            tones.append(alias)
    if len(tones) == 1:
        raise OnebitError("every harmonic aliases onto the sine, 0 or ½: use another frequency")
    harmonics = _fit(record, tones)[0][1:]
    # A drift fits a small part of a huge slow sine, so a spur counts by the power that it explains.
    spur = max(_explained_amplitude(rest, tone) for tone in [*tones[1:], _strongest(rest)])
    return SineFigures(
        sndr_db=decibels(amplitude / np.sqrt(2), noise),
        enob=decibels(full_scale / np.sqrt(12), noise) / (20 * float(np.log10(2))),
        sfdr_db=decibels(amplitude, spur),
        thd_db=-decibels(amplitude, float(np.linalg.norm(harmonics))),
        frequency=frequency,
        amplitude=float(amplitude),
        samples=record,
    )


def _aliased(frequency: float) -> float:
    return abs(frequency - round(frequency))


def _spectrum(record: Samples, padding: int) -> tuple[Samples, Samples]:
    window, size = np.kaiser(len(record), 22), padding * len(record)
    record = record - np.average(record, weights=window)
    amplitudes = 2 * np.abs(np.fft.rfft(record * window, size)) / window.sum()
    return np.asarray(np.fft.rfftfreq(size), float), amplitudes


def _basis(length: int, frequencies: list[float]) -> Samples:
    phases = 2 * np.pi * np.outer(np.arange(length), frequencies)
    return np.column_stack([np.cos(phases), np.sin(phases), np.ones(length)])


def _fit(record: Samples, frequencies: list[float]) -> tuple[Samples, Samples]:
    """The amplitudes of sines of these frequencies, and what they and the mean leave."""
    basis = _basis(len(record), frequencies)
    weights = np.linalg.lstsq(basis, record, rcond=1e-6)[0]
    return np.hypot(*weights[:-1].reshape(2, -1)), record - basis @ weights


def _explained_amplitude(record: Samples, frequency: float) -> float:
    """The amplitude of a whole sine with the power that a fit at this frequency takes out."""
    return float(np.sqrt(2 * np.mean((record - _fit(record, [frequency])[1]) ** 2)))


def _strongest(record: Samples) -> float:
    """The frequency of the largest tone, by the standard's four-parameter fit."""
    length = len(record)
    spectrum = np.abs(np.fft.rfft(record - record.mean(), 8 * length))
    start = frequency = (4 + int(spectrum[4:-4].argmax())) / (8 * length)
    scaled, reach = record / (np.ptp(record) or 1), 0.25 / length
    for _ in range(8):
        basis = _basis(length, [frequency])
        a, b, _ = np.linalg.lstsq(basis, scaled)[0]
        slope = 2 * np.pi * np.arange(length) / length * (b * basis[:, 0] - a * basis[:, 1])
        *_, step = np.linalg.lstsq(np.column_stack([basis, slope]), scaled)[0]
        frequency = float(np.clip(frequency + step / length, start - reach, start + reach))
    return frequency
