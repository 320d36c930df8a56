"""Run `bayes` in the directions that a user's own matrix measures."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from acquisition.kinds.by_projection.setup import Projections
from reconstruction import dictionaries
from reconstruction.arrays import Indices, Matrix, Signs, Vector
from reconstruction.estimator import Estimator, Prior, Problem, Stage

_PRIOR_SHARE = 0.4  # the prior's variance over the square of the largest possible coordinate
_SHARED = ("predicted_error", "diverged", "noisy", "unchecked", "fragile", "exhausted", "finds")


class InDirections(Estimator):
    """The plan's estimator on the coordinates Dᵀf, for D with orthonormal columns.

    Its prior is flat and covers the whole range. A learnt one can be too narrow in one direction,
    and the few decisions on that direction would not show it.
    """

    def __init__(
        self,
        plan: Projections,
        directions: Matrix,
        problem: Problem,
        frames: Sequence[int],
        prior: Prior,
    ) -> None:
        super().__init__(problem, frames, prior)
        self._directions, (size, count) = directions, directions.shape
        largest = 1.0  # over r. Under a range, each sample is at most r/√n
        if plan.header.sensor.input_range is not None:
            largest = float(np.abs(directions).sum(axis=0).max() / np.sqrt(size))
        reduced = replace(
            problem,
            shape=(count,),
            dictionary=dictionaries.from_name("identity", (count,)),
            scale=problem.scale * float(np.sqrt(size / count)),
            flat_prior=_PRIOR_SHARE * count * largest**2,
            pooled=False,
            constants={k: v for k, v in problem.constants.items() if k != "origin"},
        )
        self._inner = plan.method.estimator(reduced, frames, prior)
        self._publish()

    def thresholds(self, stage: Stage) -> Matrix:
        return self._inner.thresholds(self._reduced(stage))

    def update(self, stage: Stage, thresholds: Matrix, decisions: Signs) -> None:
        self._inner.disturbance = self.disturbance * self.problem.scale / self._inner.problem.scale
        self._inner.update(self._reduced(stage), thresholds, decisions)
        self._publish()

    def settle(self, members: Indices) -> None:
        self._inner.settle(members)
        self._publish()

    def conclude(self) -> None:
        self._inner.conclude()
        self._publish()

    def error_from_offset(self, size: Vector) -> Vector:
        return self._inner.error_from_offset(size)

    def calibration(self, volts: float) -> dict[str, float]:
        return self._inner.calibration(volts)

    def learnt(self) -> Prior:
        return self._inner.learnt()

    def _reduced(self, stage: Stage) -> Stage:
        return replace(stage, matrix=stage.matrix @ self._directions)

    def _publish(self) -> None:
        self.estimates = self._inner.estimates @ self._directions.T
        for name in _SHARED:
            setattr(self, name, getattr(self._inner, name))
