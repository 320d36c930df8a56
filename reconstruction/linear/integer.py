"""`linear` in 32-bit integers, which firmware can match bit for bit. See docs/arithmetic.md."""

from collections.abc import Sequence

import numpy as np

from protocol.errors import OnebitError
from reconstruction.arrays import Indices, Matrix, Signs, Vector
from reconstruction.estimator import Prior, Problem, Stage
from reconstruction.linear.estimator import LinearEstimator

_FEWEST_FRACTION_BITS = 4


def fraction_bits(dac_bits: int, size: int) -> int:
    """F: the state counts 2⁻ᶠ DAC steps. It is the most for which no sum of n states overflows."""
    bits = 29 - dac_bits - (size - 1).bit_length()
    if bits < _FEWEST_FRACTION_BITS:
        raise OnebitError(
            f"linear-int cannot fit a {dac_bits}-bit DAC and frames of {size} in 32 bits: "
            "the DAC's bits and log₂ of the frame may add up to 25"
        )
    return bits


class IntegerLinearEstimator(LinearEstimator):
    """Only the gains come from floating point, once, and they are then constants."""

    def __init__(self, problem: Problem, frames: Sequence[int], prior: Prior) -> None:
        super().__init__(problem, frames, prior)
        if problem.dac is None:
            raise OnebitError("linear-int needs a DAC")
        self._dac = problem.dac
        # A short frame keeps the word lengths of a full one.
        self.fraction = fraction_bits(
            problem.dac.bits, max(problem.size, int(problem.constants.get("frame", 0)))
        )
        self._unit = problem.dac.step / 2**self.fraction
        self.limit = 2 ** (problem.dac.bits + self.fraction)
        # The code of a threshold of 0, and a half for rounding.
        self.zero = int(
            np.clip(np.floor(-problem.dac.low / self._unit + 0.5), 0, self.limit)
        ) + 2 ** (self.fraction - 1)
        self.states: Indices = np.zeros(self.estimates.shape, np.int64)
        self._blocks = np.zeros(len(frames), np.int64)
        self._rounded_error: list[float] = problem.memo.setdefault("rounded error", [1.0])

    def own_floor(self) -> dict[str, Vector]:
        """Late gains are so small that many round to zero, and the error then stops falling."""
        rounded, exact = np.array(self._rounded_error), np.array(self._gains.error)
        excess = rounded[self._blocks] ** 2 - exact[self._blocks] ** 2
        stalled = self.problem.radius * np.sqrt(np.maximum(excess, 0))
        return super().own_floor() | {"word_length": stalled}

    def _follow_error(self, stage: Stage, rounded: Indices) -> None:
        """The recursion of `Gains`, for steps R in place of K.

        e² falls by (2·⟨R, K⟩·e/s − ⟨R, R⟩)/⟨K, K⟩ times what K promises at the scale s.
        """
        gains, index = self._gains, stage.index
        exact = gains.gain(stage) * self.problem.radius / self._unit
        along, size = np.array([np.vdot(rounded, exact), np.vdot(rounded, rounded)]) / (
            np.vdot(exact, exact) + 1e-300
        )
        error, scale = self._rounded_error[-1], gains.scale[index]
        squared = error**2 - (2 * along * error / scale - size) * gains.falls[index]
        self._rounded_error.append(max(np.sqrt(max(squared, 0)), gains.error[index + 1]))

    def integer_gain(self, stage: Stage) -> Indices:
        """K, n×q, limited so that no row's sum overflows."""
        gain = np.floor(self._gains.gain(stage) * self.problem.radius / self._unit + 0.5)
        most = 2**30 // len(stage.matrix)
        return np.asarray(np.clip(gain, -most, most), np.int64)

    def firmware_tables(self, stage: Stage) -> tuple[dict[str, Indices], dict[str, int]]:
        """K's column for each decision, and the state after the block."""
        tables = {"gains": self.integer_gain(stage).T, "states": self.states[stage.members]}
        return tables, {"FRACTION_BITS": self.fraction, "ZERO": self.zero, "LIMIT": self.limit}

    def thresholds(self, stage: Stage) -> Matrix:
        """What the codes (A·μ + zero) >> F stand for."""
        sums = self.states[stage.members] @ stage.matrix.T.astype(np.int64)
        codes = np.clip((sums + self.zero) >> self.fraction, 0, 2**self._dac.bits - 1)
        return np.asarray(self._dac.low + codes * self._dac.step)

    def _advance(self, stage: Stage, decisions: Signs) -> None:
        gain = self.integer_gain(stage)
        if stage.index + 1 == len(self._rounded_error):
            self._follow_error(stage, gain)
        self._blocks[stage.members] = stage.index + 1
        moved = self.states[stage.members] + decisions @ gain.T
        self.states[stage.members] = np.clip(moved, -self.limit, self.limit)
        self.estimates[stage.members] = self.states[stage.members] * self._unit
