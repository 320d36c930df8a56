"""`bayes` for a batch of frames."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reconstruction.arrays import Indices, Matrix, Signs, Vector
from reconstruction.bayes.terms import UNKNOWNS, FrontEndEstimate, extend
from reconstruction.bayes.coefficients import Coefficients, RedundantCoefficients, basis_for
from reconstruction.bayes.posterior import CHUNK, Posterior
from reconstruction.estimator import PRECISION, Estimator, Prior, Problem, Stage
from reconstruction.paper.hdtg import dither_source
from reconstruction.parallel import spread

_ROUNDING = 2.0**-52  # of a projection, as if it were noise at the comparator
_PROBE = 3.5  # standard deviations from the mean
_GAUGE, _GAUGE_EVERY = 1.5, 25  # standard deviations from the mean; one threshold in so many
_GAUGE_OFTEN = 7  # where the datasheet gives no noise, or has been contradicted
_MISMATCH = 1.3  # the noise found over the noise declared
_CLEAR = 3.0  # below this many times the declared faults, an alarm is put down to them
_STURDY_SIZE = 16  # a shorter frame has too few decisions to outvote a flipped one in time
_MEMORY_FRAMES = 24  # the weight that older batches keep in the stream's shape


class BayesEstimator(Estimator):
    """Puts each threshold where the decision is a toss-up, so that it carries a whole bit."""

    def __init__(self, problem: Problem, frames: Sequence[int], prior: Prior) -> None:
        # `origin` is the level about which frames are sparse. The posterior is of f less that.
        self._origin = problem.constants.get("origin", 0.0)
        problem = replace(
            problem,
            radius=problem.radius + abs(self._origin) * math.sqrt(problem.size),
            analogue=problem.analogue or bool(problem.constants.get("analogue")),
        )
        super().__init__(problem, frames, prior)
        self.estimates += self._origin
        self.fragile[:] = problem.flip > 0 and problem.size < _STURDY_SIZE
        self._settled: set[int] = set()  # fitted in full since their last decision
        self._basis = basis_for(problem.dictionary, problem.shape)
        self._posteriors: dict[int, Posterior] = {}
        self._noise = float(np.hypot(problem.noise / problem.radius, _ROUNDING))
        self._front_end = (
            FrontEndEstimate.from_prior(prior, problem.radius, self._noise)
            if problem.analogue
            else None
        )
        self._shape, self._shape_frames = np.zeros(len(self._basis.atoms)), 0.0
        shape, count = prior.get("shape", np.zeros(0)), prior.get("shape_frames", np.zeros(0))
        if shape.shape == self._shape.shape and count.shape == (1,) and count[0] > 0:
            self._shape, self._shape_frames = np.clip(shape, -100, 100), float(count[0])

    def _posterior(self, member: int) -> Posterior:
        if member not in self._posteriors:
            problem = self.problem
            shape = np.rint(self._shape if self._shape_frames else np.zeros(0)).astype(np.int64)
            if self._basis.orthonormal:
                prior = Coefficients(self._basis, shape)
            else:
                prior = RedundantCoefficients(self._basis, shape)
            self._posteriors[member] = Posterior(
                prior, problem.size, self._noise, problem.flip, self._front_end
            )
        return self._posteriors[member]

    def thresholds(self, stage: Stage) -> Matrix:
        """Set each threshold to the posterior mean A·μ.

        A few are moved 3.5σ away, to test for overconfidence. A long block is dithered, since it
        would otherwise show only the error's direction and not its size.
        """
        thresholds = self.estimates[stage.members] @ stage.matrix.T
        count, n = stage.matrix.shape
        for row, member in zip(thresholds, stage.members.tolist(), strict=True):
            # Each projection's deviation is about the predicted error, since A has unit variance.
            posterior, radius = self._posterior(member), self.problem.radius
            deviation = radius * math.sqrt(max(posterior.trace, 0) + posterior.noise**2)
            if self._front_end:
                self._allow_for_front_end(row, posterior, stage.index, deviation)
            if count > 2 * n:
                rng = dither_source(self.problem.seed, self.frames[member], stage.index)
                row += 0.7 * deviation * rng.standard_normal(count)
            if probes := min(posterior.probes, -(-count // 2)) if stage.index else 0:
                heading = posterior.heading[:n]
                heading = heading @ self._basis.atoms if self._basis.orthonormal else heading
                row[:probes] += np.copysign(_PROBE * deviation, stage.matrix[:probes] @ heading)
        return thresholds

    def _allow_for_front_end(
        self, row: Vector, posterior: Posterior, block: int, deviation: float
    ) -> None:
        """Add the offset. Move a few thresholds off the mean, since only those measure noise."""
        # The decision before is not known yet. Guessing it by turns is right two times in three.
        offset, half_hysteresis = self.problem.radius * posterior.mean[-UNKNOWNS:]
        row += offset + half_hysteresis * (-1) ** np.arange(len(row))
        index = block * len(row) + np.arange(len(row))
        every = (
            _GAUGE_EVERY
            if self.problem.floor and not posterior.alarms and posterior.noise <= self._noise
            else _GAUGE_OFTEN
        )
        gauge = index % every == every - 1
        row[gauge] += _GAUGE * deviation * (-1) ** (index[gauge] // every)

    def update(self, stage: Stage, thresholds: Matrix, decisions: Signs) -> None:
        """Take a block into each frame's posterior, spread over the cores."""
        radius, members = self.problem.radius, stage.members.tolist()
        rows = (
            stage.matrix @ self._basis.atoms.T if self._basis.orthonormal else stage.matrix.copy()
        )
        if self._origin:
            thresholds = thresholds - self._origin * stage.matrix.sum(axis=1)
        self._settled.difference_update(members)
        scaled = np.clip(thresholds / radius, -1e30, 1e30, order="C")
        signs = np.array(decisions, order="C")

        def advance(row: int) -> None:
            posterior = self._posterior(members[row])
            own = extend(rows, signs[row]) if self._front_end else rows
            for start in range(0, len(rows), CHUNK):
                part = slice(start, start + CHUNK)
                posterior.absorb(own[part], scaled[row, part], signs[row, part])
            if len(rows) > self.problem.size / 2:  # the first of them were fitted long ago
                posterior.refit()

        spread(advance, range(len(members)))
        self._publish(members)

    def settle(self, members: Indices) -> None:
        """Fit the latest decisions properly."""
        due = sorted(self._posteriors.keys() & set(members.tolist()) - self._settled)
        spread(lambda member: self._posteriors[member].refit(), due)
        self._settled.update(due)
        self._publish(due)

    def conclude(self) -> None:
        """Settle every frame."""
        self.settle(np.arange(len(self.frames)))

    def error_from_offset(self, size: Vector) -> Vector:
        """Nothing: the offset is one of the unknowns, so the posterior allows for it."""
        return np.zeros_like(size)

    def _publish(self, members: list[int]) -> None:
        if not members:
            return
        posteriors = [self._posteriors[member] for member in members]
        means = self.problem.radius * np.array([posterior.frame()[0] for posterior in posteriors])
        errors = np.sqrt([max(posterior.frame()[1].trace(), 0.0) for posterior in posteriors])
        self.estimates[members] = means @ self._basis.atoms if self._basis.orthonormal else means
        self.estimates[members] += self._origin
        self.predicted_error[members] = self.problem.radius * errors
        radius, disturbance = self.problem.radius, self.disturbance[members]
        expected = np.hypot(max(self._noise * radius, self.problem.floor), disturbance)
        noisy = radius * np.array([one.noise for one in posteriors]) > _MISMATCH * expected
        clear = radius * errors > _CLEAR * disturbance
        restless = clear & [bool(self._front_end) and one.alarms > 2 for one in posteriors]
        self.diverged[members] = clear & [one.diverged for one in posteriors]
        self.unchecked[members] = [one.probes > 0 for one in posteriors]
        self.noisy[members] = noisy | restless
        self.exhausted[members] = (errors < PRECISION) & ~self.diverged[members]

    def _pooled(self) -> FrontEndEstimate | None:
        """Combine the frames' estimates of the front end."""
        if not (self._front_end and self._posteriors):
            return self._front_end
        return self._front_end.after(
            [one.front_end() for _, one in sorted(self._posteriors.items())]
        )

    def calibration(self) -> dict[str, float]:
        """The offset, the whole width of the hysteresis, and the noise."""
        if (front_end := self._pooled()) is None:
            return {}
        figures = {
            "offset": front_end.mean[0],
            "hysteresis": 2 * front_end.mean[1],
            "noise": front_end.noise,
        }
        if front_end.noise > 1.001 * self._noise:  # otherwise it is only what was declared
            figures["measured_noise"] = front_end.noise
        if self.problem.block_size == 1:  # every decision then follows a +1
            figures["offset"] += figures.pop("hysteresis") / 2
        return {name: float(self.problem.radius * value) for name, value in figures.items()}

    def learnt(self) -> Prior:
        """The stream's shape, and the calibration."""
        front_end = self._pooled()
        return {
            **self._learnt_shape(),
            **(front_end.to_prior(self.problem.radius) if front_end else {}),
        }

    def _learnt_shape(self) -> Prior:
        """How many levels each coefficient tends to lie below its frame's."""
        shapes = []
        for _, posterior in sorted(self._posteriors.items()):
            mean, variance = posterior.prior.marginals(*posterior.frame())
            depth = -np.log2(mean**2 + variance + 1e-40)
            shapes.append(depth - depth.mean())
        old = min(self._shape_frames, _MEMORY_FRAMES)
        if not shapes and not old:
            return {}
        shape = (old * self._shape + sum(shapes)) / (old + len(shapes))
        return {"shape": shape, "shape_frames": np.array([old + len(shapes)], float)}
