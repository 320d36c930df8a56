"""Measure the comparator's noise: which level would best have predicted the decisions?"""

import math

import numpy as np

from reconstruction.arrays import Cube, Flags, Indices, Matrix, Vector
from reconstruction.bayes.sites import MARGIN, VARIANCE
from reconstruction.compiled import kernel

_NOISES = 0.5 ** (np.arange(100) / 2)  # the standard deviations that are told apart
_DECLARED, _START = 0, 1  # places among the levels
_LARGEST_RISE = 4.0
_NEAR = 100.0  # a variance over that of the noise
_CONVINCING = 6.0  # log odds for leaving the datasheet, or going back to it


class NoiseMeter:
    """The log likelihood of each level, for each frame of a batch."""

    def __init__(self, count: int, declared: float, start: float, flip: float) -> None:
        self._levels = np.array([declared, start, *_NOISES[declared * 1.2 < _NOISES]])
        self._scores, self._current = np.zeros((count, len(self._levels))), np.full(count, _START)
        self._flip = flip

    def noise(self, frame: int) -> float:
        """The level that a frame is at."""
        return float(self._levels[self._current[frame]])

    def pooled(self, frames: Indices) -> float:
        """Of the levels that these frames are at, the likeliest given all their decisions.

        A vote would count a frame that has only just changed level as much as one that is sure.
        """
        held = np.unique(self._current[frames])
        return float(self._levels[held[self._scores[frames].sum(axis=0)[held].argmax()]])

    def as_declared(self, frames: Indices) -> Flags:
        """Which show no more noise than the datasheet gives."""
        return np.asarray(self._levels[self._current[frames]] <= self._levels[_DECLARED])

    def observe(self, frames: Indices, predictions: Cube, alarms: Indices) -> Flags:
        """Take in what the posterior predicted of a few decisions. Says whose level changed."""
        state = self._levels, self._scores, self._current
        return _observe(frames, predictions, alarms, *state, self._flip)


@kernel
def _observe(
    frames: Indices,
    predictions: Cube,
    alarms: Indices,
    levels: Vector,
    all_scores: Matrix,
    current: Indices,
    flip: float,
) -> Flags:
    changed = np.zeros(len(frames), np.bool_)
    for member, frame in enumerate(frames):
        scores = all_scores[frame]
        margins, variances = predictions[member, MARGIN], predictions[member, VARIANCE]
        noise, least, most = levels[current[frame]], variances.min(), variances.max()
        # Far above the noise, a surprise is more likely a posterior that is too narrow, and blaming
        # the noise would stop all refining. So those count only after an alarm.
        if not alarms[frame] and least > _NEAR * noise**2:
            continue
        # It rises in steps, since a mean that went astray makes the noise look larger than it is.
        best, reach = _DECLARED, _LARGEST_RISE * math.sqrt(noise**2 + most)
        for k in range(len(levels)):
            for i in range(len(margins)):
                z = margins[i] / math.sqrt(2 * (variances[i] + levels[k] ** 2))
                scores[k] += math.log(max(flip + (0.5 - flip) * math.erfc(-z), 0.01))
            if levels[k] <= reach and scores[k] > scores[best]:
                best = k
        crosses = levels[best] != noise and min(levels[best], noise) == levels[_DECLARED]
        if scores[best] >= scores[current[frame]] + (_CONVINCING if crosses else 1.0):
            current[frame], changed[member] = best, True
            if levels[best] > 1.5 * noise:
                scores[:] = 0
    return changed
