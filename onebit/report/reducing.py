"""A signal of any length as the few thousand numbers that a figure can show, a slice at a time."""

import numpy as np
from scipy import signal

from acquisition.sensor.source import Samples
from onebit.files.recording import Recording
from reconstruction.arrays import Indices

_SLICE = 2**18  # samples


def slices(length: int, unit: int = 1, width: int = 1) -> list[tuple[int, int]]:
    """Each is a whole number of `unit` rows, but for the last. A row has `width` samples."""
    step = unit * max(1, _SLICE // (unit * width))
    return [(start, min(start + step, length)) for start in range(0, length, step)]


def difference(one: Recording, other: Recording) -> Recording:
    """The first less the second."""
    return Recording(one.shape, lambda start, stop: one.read(start, stop) - other.read(start, stop))


def extremes(values: Recording, points: int) -> Indices:
    """The indices of each stretch's lowest and highest sample, so that no peak is lost."""
    if (length := values.shape[0]) <= points:
        return np.arange(length)
    width, picks = -(-2 * length // points), []
    for start, stop in slices(length, width):
        part = np.pad(values.read(start, stop), (0, (start - stop) % width), "edge")
        rows = np.nan_to_num(part).reshape(-1, width)
        pairs = np.sort(np.column_stack([rows.argmin(1), rows.argmax(1)]))
        picks.append((start + pairs + width * np.arange(len(rows))[:, None]).ravel())
    return np.asarray(np.minimum(np.concatenate(picks), length - 1))


def picked(values: Recording, indices: Indices) -> Samples:
    """The samples at these rising indices."""
    parts = (
        values.read(start, stop)[indices[(indices >= start) & (indices < stop)] - start]
        for start, stop in slices(values.shape[0])
    )
    return np.concatenate(list(parts))


def spectrum(values: Recording, level: float, rate: float) -> tuple[Samples, Samples]:
    """Welch's frequencies and power density in dB, about `level`. Missing samples count as that."""
    total = values.shape[0]
    length = min(total, 4096, max(64, total // 4))
    power, count = np.zeros(length // 2 + 1), 0
    for start, stop in slices(total, length):
        if stop - start >= length:
            part = np.nan_to_num(values.read(start, stop) - level)
            frequencies, density = signal.welch(part, rate, "blackmanharris", length, detrend=False)
            power, count = power + density * len(part), count + len(part)
    return frequencies, 10 * np.log10(np.where(power, power / count, np.nan))


def block_maxima(values: Samples, step: int) -> Samples:
    """The largest of each step×step block, so that no bad pixel is lost. All NaN stays NaN."""
    padded = np.pad(values, [(0, -side % step) for side in values.shape], constant_values=np.nan)
    blocks = padded.reshape(len(padded) // step, step, -1, step)
    return np.asarray(np.fmax.reduce(np.fmax.reduce(blocks, axis=3), axis=1))
