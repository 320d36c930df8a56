"""A user's own method, written for one frame, as an estimator for a batch."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from protocol.errors import OnebitError
from reconstruction.arrays import Matrix, Signs, Vector
from reconstruction.estimator import Estimator, Prior, Problem, Stage
from reconstruction.method import Method, short_blocks

OWN = "own"  # what a log calls a user's method


def own_method(make: Callable[[int, float], Any]) -> Method:
    """A user's class as a method, with short blocks and no dictionary."""
    return Method(
        name=OWN,
        estimator=partial(OwnEstimator, make),
        plan_blocks=lambda budget: short_blocks(budget, max(1, budget.size // 4), 24, 96),
        decodes=None,
        dictionary=("identity", "identity"),
        options=("calibration",),
    )


class OwnEstimator(Estimator):
    """`make(size, radius)` gives a frame an object with `thresholds`, `update` and `estimate`."""

    def __init__(
        self,
        make: Callable[[int, float], Any],
        problem: Problem,
        frames: Sequence[int],
        prior: Prior,
    ) -> None:
        super().__init__(problem, frames, prior)
        self._name = getattr(make, "__name__", type(make).__name__)
        with self._blame():
            self._trackers = [make(problem.size, problem.radius) for _ in frames]

    def thresholds(self, stage: Stage) -> Matrix:
        """Each frame's own."""
        with self._blame():
            proposed = (self._trackers[member].thresholds(stage.matrix) for member in stage.members)
            return np.array(
                [self._checked("thresholds", row, len(stage.matrix)) for row in proposed]
            )

    def update(self, stage: Stage, thresholds: Matrix, decisions: Signs) -> None:
        """Without a `predicted_error` of its own, a frame keeps r."""
        with self._blame():
            for member, applied, signs in zip(stage.members, thresholds, decisions, strict=True):
                tracker = self._trackers[member]
                tracker.update(stage.matrix, applied.copy(), signs.astype(float))
                self.estimates[member] = self._checked(
                    "estimate", tracker.estimate, self.problem.size
                )
                error = getattr(tracker, "predicted_error", self.problem.radius)
                self.predicted_error[member] = abs(self._checked("predicted_error", [error], 1)[0])

    def _checked(self, what: str, value: object, length: int) -> Vector:
        array = np.asarray(value, float)
        if array.shape != (length,) or not np.all(np.abs(array) < 1e120):
            fault = " with NaN or infinity" if array.shape == (length,) else ""
            raise OnebitError(
                f"the {what} of the method {self._name} must be {length} finite numbers, "
                f"but it gave the shape {array.shape}{fault}"
            )
        return array

    @contextmanager
    def _blame(self) -> Iterator[None]:
        try:
            yield
        except OnebitError:
            raise
        except Exception as error:
            raise OnebitError(f"the method {self._name} failed: {error!r}") from error
