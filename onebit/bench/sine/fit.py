"""Least-squares fits of tones to a record, in time and memory that are linear in its length.

Frequencies are in cycles per sample. A bin is one cycle per record.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from acquisition.sensor.source import Samples

HARMONICS = range(2, 11)
SHORTEST = 64  # samples in a record
RESOLVED = 0.9  # cycles per record between two tones that a fit can tell apart
_CHUNK = 4096  # samples whose basis is held at once
_PADDING = 4  # of the spectrum in which a tone is sought, which then misses at most 0.2 dB of it
_EDGE = 0.01  # bins from 0 and ½, where one of a tone's two columns vanishes
_LONGEST_STEP, _MOST_STEPS = 0.25, 30  # in bins; of the search for a frequency
_FALSE_ALARM = 1e-4  # about the chance that white noise has a peak that passes for a tone


@dataclass(frozen=True, eq=False)
class Fit:
    """A record as a constant, plus a·cos(2πft) + b·sin(2πft) for each f, plus a rest.

    The time t counts from the record's middle.
    """

    frequencies: Samples
    weights: Samples  # a and b, in a row for each tone
    rest: Samples

    @property
    def amplitudes(self) -> Samples:
        return np.asarray(np.hypot(*self.weights.T))

    @property
    def rest_power(self) -> float:
        return float(self.rest @ self.rest) / len(self.rest)

    def wave(self, index: int) -> Samples:
        """One of the tones, as samples."""
        bases = _bases(len(self.rest), self.frequencies[[index]])
        return np.concatenate([basis[:, :2] @ self.weights[index] for _, basis in bases])


def aliased(frequency: float) -> float:
    """Where a frequency appears between 0 and ½."""
    return abs(frequency - round(frequency))


def sort_harmonics(frequency: float, length: int) -> tuple[list[int], list[int]]:
    """The orders that a fit can tell from all lower ones, and those that lie on the sine or 0."""
    gap, resolved, hidden = RESOLVED / length, [], []
    taken: list[float] = []
    for order in HARMONICS:
        alias = aliased(order * frequency)
        if min(alias, abs(alias - frequency)) < gap:
            hidden.append(order)
        elif all(abs(alias - other) >= gap for other in [1 - alias, *taken]):
            resolved.append(order)
            taken.append(alias)
    return resolved, hidden


def phase_gaps(length: int, frequency: float, phase: float) -> Samples:
    """The gaps between the angles in [0, π] at which a record samples cos(2πft + phase).

    They are near π/length, unless the record repeats itself.
    """
    turns = (frequency * (np.arange(length) - (length - 1) / 2) + phase / (2 * np.pi)) % 1
    return np.diff(np.sort(2 * np.pi * np.minimum(turns, 1 - turns)), prepend=0, append=np.pi)


def fit_tones(record: Samples, frequencies: Sequence[float] | Samples) -> Fit:
    """IEEE 1241's three-parameter fit, for several tones at once."""
    tones = np.array(frequencies, float)
    weights = _solve((basis, record[part]) for part, basis in _bases(len(record), tones))
    rest = np.empty(len(record))
    for part, basis in _bases(len(record), tones):
        rest[part] = record[part] - basis @ weights
    return Fit(tones, weights[:-1].reshape(-1, 2), rest)


def refine(record: Samples, free: Sequence[float] | Samples, orders: Sequence[int] = ()) -> Fit:
    """The standard's four-parameter fit, by Gauss-Newton steps from the frequencies `free`.

    These harmonics of the first tone are fitted too, and come last in the result.
    """
    length, tones = len(record), np.array(free, float)
    for _ in range(_MOST_STEPS):
        fit = fit_tones(record, [*tones, *(order * tones[0] for order in orders)])
        sizes = fit.amplitudes[: len(tones)] + 1e-300
        steps = _solve(_with_slopes(fit, len(tones)))[-len(tones) :] / sizes
        moved = tones + steps.clip(-_LONGEST_STEP, _LONGEST_STEP) / length
        moved = moved.clip(_EDGE / length, 0.5 - _EDGE / length)
        change = (moved - tones) * length * sizes
        # The noise leaves each change uncertain by about √(rest's power / length).
        if change @ change <= 1e-3 * fit.rest_power / length or abs(moved - tones).max() < 1e-16:
            break
        tones = moved
    return fit


def strongest(record: Samples) -> tuple[float, float]:
    """The frequency of the largest tone, and the power that it takes out of the record."""
    length, centred = len(record), record - record.mean()
    size = 1 << (_PADDING * length - 1).bit_length()
    peak = int(np.abs(np.fft.rfft(centred, size)).argmax()) / size
    fit = refine(centred, [np.clip(peak, _LONGEST_STEP / length, 0.5 - _LONGEST_STEP / length)])
    return float(fit.frequencies[0]), max(float(centred.var()) - fit.rest_power, 0.0)


def stands_out(power: float, record: Samples) -> bool:
    """Whether a tone of this power is more of the record than a peak of white noise would be."""
    length = len(record)
    return bool(power > -np.expm1(-2 * np.log(length / _FALSE_ALARM) / length) * record.var())


def _bases(length: int, frequencies: Samples) -> Iterator[tuple[slice, Samples]]:
    """For each chunk, the columns cos and sin of each tone, and then a constant."""
    turns = np.exp(2j * np.pi * np.outer(np.arange(min(length, _CHUNK)), frequencies))
    for start in range(0, length, _CHUNK):
        first = np.exp(2j * np.pi * (frequencies * (start - (length - 1) / 2) % 1))
        waves = (turns[: length - start] * first).view(float)
        yield slice(start, start + len(waves)), np.column_stack([waves, np.ones(len(waves))])


def _with_slopes(fit: Fit, count: int) -> Iterator[tuple[Samples, Samples]]:
    """The basis, with the slope per bin of each of the first tones at amplitude 1; and the rest."""
    length, (a, b) = len(fit.rest), fit.weights[:count].T
    sizes = fit.amplitudes[:count] + 1e-300
    for part, basis in _bases(length, fit.frequencies):
        phase = 2 * np.pi * (np.arange(part.start, part.stop) - (length - 1) / 2) / length
        slopes = b / sizes * basis[:, : 2 * count : 2] - a / sizes * basis[:, 1 : 2 * count : 2]
        yield np.column_stack([basis, phase[:, None] * slopes]), fit.rest[part]


def _solve(chunks: Iterator[tuple[Samples, Samples]]) -> Samples:
    """Least squares by the normal equations. Columns that cannot be told apart share a weight."""
    sums = sum(basis.T @ np.column_stack([basis, values]) for basis, values in chunks)
    gram, moments = np.hsplit(np.asarray(sums), [-1])
    return np.asarray(np.linalg.lstsq(gram, moments[:, 0], rcond=1e-12)[0], float)
