"""What `bayes` learns of an analogue front end.

The comparator sees a·f + offset + ½·hysteresis·(the decision before). So those two are simply two
more unknowns of each frame, whose columns of A are ones and the previous decisions.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reconstruction.arrays import Matrix, Signs, Vector
from reconstruction.compiled import kernel
from reconstruction.estimator import CALIBRATION, Prior

UNKNOWNS = 2
_NOISES = 0.5 ** (np.arange(100) / 2)  # the standard deviations that are told apart
_FIRST_GUESS = 0.03  # the size that either unknown may have
_LARGEST_RISE = 4.0
_NEAR = 100.0  # a variance over that of the noise
_CONVINCING = 6.0  # log odds for another noise level


@dataclass(frozen=True)
class FrontEndEstimate:
    """About the offset and half the hysteresis, and the noise."""

    mean: Vector
    variance: Vector
    noise: float

    @classmethod
    def from_prior(cls, prior: Prior, radius: float, declared_noise: float) -> "FrontEndEstimate":
        """As the last batch left it, or else wide open."""
        values = prior.get(CALIBRATION, np.zeros(0)) / radius
        if values.shape != (5,):
            return cls(np.zeros(UNKNOWNS), np.full(UNKNOWNS, _FIRST_GUESS**2), declared_noise)
        values = np.clip(values, -1, 1)
        noise = max(
            values[4] / np.sqrt(2), declared_noise
        )  # too low shows quickly; too high does not
        return cls(values[:2], np.maximum(values[2:4] ** 2, 1e-30), noise)

    def to_prior(self, radius: float) -> Prior:
        """In the units of A·f, as the log holds it."""
        return {CALIBRATION: radius * np.array([*self.mean, *np.sqrt(self.variance), self.noise])}

    def after(self, frames: Sequence["FrontEndEstimate"]) -> "FrontEndEstimate":
        """Pool what a batch's frames found. How far it moved and scattered allows for drift."""
        means = np.array([frame.mean for frame in frames])
        weights = 1 / np.array([frame.variance for frame in frames])
        mean = np.average(means, axis=0, weights=weights)
        scatter = np.average((means - mean) ** 2, axis=0, weights=weights)
        moved = np.minimum(4 * (mean - self.mean) ** 2, _FIRST_GUESS**2)
        variance = 2 * len(frames) / weights.sum(axis=0) + scatter + moved
        return FrontEndEstimate(mean, variance, float(np.median([frame.noise for frame in frames])))


def extend(rows: Matrix, signs: Signs) -> Matrix:
    """A block of A with the two columns. Each block starts from a decision of +1."""
    return np.column_stack([rows, np.ones(len(rows)), np.append(1, signs[:-1])])


class NoiseMeter:
    """Scores each noise level by how well it would have predicted the decisions."""

    def __init__(self, declared: float, start: float, flip: float) -> None:
        self.declared, self.noise, self._flip = declared, start, flip
        self._levels = np.array([declared, start, *_NOISES[declared * 1.2 < _NOISES]])
        self._scores, self._current = np.zeros(len(self._levels)), 1

    def assume(self, noise: float) -> float:
        """Start again from at least this much noise."""
        self.noise = self._levels[1] = max(self.noise, noise)
        self._scores[:], self._current = 0, 1
        return self.noise

    def observe(self, margins: Vector, variances: Vector, suspicious: bool) -> bool:
        """Take in y·(a·μ − φ) and its variance, from before each decision. True on a change.

        Far above the noise, a surprise is more likely a posterior that is too narrow, and blaming
        the noise would stop all refining. So those count only after an alarm.
        """
        if not suspicious and variances.min() > _NEAR * self.noise**2:
            return False
        _score(margins, variances, self._levels, self._flip, self._scores)
        # It rises in steps, since a mean that went astray makes the noise look larger than it is.
        reach = _LARGEST_RISE * math.sqrt(self.noise**2 + variances.max())
        best = int(np.where(self._levels <= reach, self._scores, -np.inf).argmax())
        if self._scores[best] < self._scores[self._current] + self._odds_for(self._levels[best]):
            return False
        if self._levels[best] > 1.5 * self.noise:
            self._scores[:] = 0
        self._current, self.noise = best, float(self._levels[best])
        return True

    def _odds_for(self, level: float) -> float:
        """Leaving the datasheet, or going back to it, takes more evidence than any other step."""
        crosses = level > self.noise == self.declared or self.noise > level == self.declared
        return _CONVINCING if crosses else 1.0


@kernel
def _score(margins: Vector, variances: Vector, levels: Vector, flip: float, scores: Vector) -> None:
    for k in range(len(levels)):
        for i in range(len(margins)):
            z = margins[i] / math.sqrt(2 * (variances[i] + levels[k] ** 2))
            scores[k] += math.log(max(flip + (0.5 - flip) * math.erfc(-z), 0.01))
