"""A frame's predicted error, split by cause. The causes are independent, so their squares add.

The method predicts what its decisions leave open. The datasheet's tolerances add what no decision
can show: a weight error, for one, gives exactly the decisions of another signal.
"""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from acquisition.estimation.outcome import DECISIONS
from protocol.declaration import Datasheet
from reconstruction.arrays import Indices, Vector
from reconstruction.estimator import Estimator, Problem

Budget = dict[str, Vector]  # by cause: each frame's ℓ₂ error
_DROOP_KEPT = 0.7  # an estimate follows the frame down, but lags behind its last value


def total(budget: Mapping[str, Vector]) -> Vector:
    """√Σ cause², for each frame."""
    return np.asarray(np.sqrt(sum(part**2 for part in budget.values())))


def combine(*budgets: Budget) -> Budget:
    """One budget from several, which may share causes."""
    causes = dict.fromkeys(cause for budget in budgets for cause in budget)
    return {c: reduce(np.hypot, (budget[c] for budget in budgets if c in budget)) for c in causes}


def largest(budget: Mapping[str, Vector]) -> str:
    """The cause that contributes most, over all the frames."""
    return max(budget, key=lambda cause: float(np.nansum(budget[cause] ** 2)))


def split_own_error(error: Vector, problem: Problem, datasheet: Datasheet) -> Budget:
    """Share the method's own prediction e out among the decisions, the noise and the flips.

    A threshold error of σ makes up the share σ²/(σ² + e²) of what each decision is unsure of. A
    flip rate of entropy H wastes the share H of each decision, and so of the dB gained below r.
    """
    step = datasheet.dac.step / np.sqrt(12) if datasheet.dac else 0.0
    sizes = {"noise": datasheet.noise / problem.scale, "dac_bits": step / problem.scale}
    whole = np.hypot(error, np.hypot(sizes["noise"], sizes["dac_bits"])) + 1e-300
    budget = {cause: error * (size / whole) for cause, size in sizes.items() if size}
    rest = error * (error / whole) if budget else error
    if not (flip := datasheet.flip):
        return {DECISIONS: rest, **budget}
    entropy = -flip * np.log2(flip) - (1 - flip) * np.log2(1 - flip)
    share = np.minimum(error / problem.radius, 1) ** (entropy / (1 - entropy))
    return {DECISIONS: rest * share, "flip": rest * np.sqrt(1 - share**2), **budget}


class FaultModel:
    """What the declared faults do to the frames of one estimator."""

    def __init__(self, datasheet: Datasheet, estimator: Estimator) -> None:
        self._estimator, self._tolerances = estimator, datasheet.tolerances
        dac = datasheet.dac
        self._half = dac.step * 2 ** (dac.bits - 1) if dac else 1.0
        self._offsets: Budget = {}  # the faults that shift all of a frame's thresholds alike
        if tolerances := datasheet.tolerances:
            turned = 2 * np.pi * np.add(estimator.frames, 0.5) / (tolerances.drift_period or 1e-9)
            sizes = {
                "offset": tolerances.offset,
                "dac_offset": tolerances.dac_offset,
                "drift": tolerances.drift * np.minimum(turned, 1),
                "hysteresis": tolerances.hysteresis / 2,
                "dac_inl": tolerances.dac_inl * dac.step if dac else 0.0,
                "dac_gain_error": tolerances.dac_gain_error * abs(dac.low + self._half)
                if dac
                else 0,
            }
            self._offsets = {cause: np.full(len(turned), 1.0) * x for cause, x in sizes.items()}

    def floor(self, decisions: Indices) -> Budget:
        """The errors that more decisions cannot shrink, after so many on each frame."""
        estimator, tolerances = self._estimator, self._tolerances
        budget = estimator.own_floor()
        if tolerances:
            norms = np.linalg.norm(estimator.estimates, axis=1)
            shifted = {cause: estimator.error_from_offset(x) for cause, x in self._offsets.items()}
            scaled = {
                "weight_error": tolerances.weight_error * norms,
                "dac_gain_error": tolerances.dac_gain_error * norms,
                "droop": _DROOP_KEPT * self._droop(decisions) * norms,
            }
            budget = combine(budget, shifted, scaled)
        return {cause: part for cause, part in budget.items() if part.any()}

    def disturbance(self, decisions: Indices) -> Vector:
        """The rms by which the faults may move a threshold from where any one frame explains it.

        It is divided by the rms of A, so that it compares with a frame's error.
        """
        norms, scale = (
            np.linalg.norm(self._estimator.estimates, axis=1),
            self._estimator.problem.scale,
        )
        offsets = sum(self._offsets.values(), np.zeros(len(norms)))
        offsets *= self._estimator.error_from_offset(offsets) > 0  # unless the method finds them
        bow = self._offsets.get("dac_inl", 0) * np.minimum(2 * (scale * norms / self._half) ** 2, 1)
        bow *= "bow" not in self._estimator.finds
        return np.asarray(offsets / scale + np.hypot(bow / scale, self._droop(decisions) * norms))

    def _droop(self, decisions: Indices) -> Vector:
        """The share of a frame that is gone by its last decision."""
        found = "droop" in self._estimator.finds
        rate = self._tolerances.droop if self._tolerances and not found else 0.0
        return np.asarray(1 - (1 - rate) ** decisions, float)
