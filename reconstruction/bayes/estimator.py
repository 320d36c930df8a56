"""`bayes` for a batch of frames."""

from collections.abc import Sequence

import numpy as np

from reconstruction.arrays import Matrix, Signs
from reconstruction.bayes.coefficients import Coefficients, RedundantCoefficients, basis_for
from reconstruction.bayes.posterior import CHUNK, Posterior
from reconstruction.estimator import PRECISION, Estimator, Prior, Problem, Stage
from reconstruction.hdtg import dither_source
from reconstruction.parallel import spread

_ROUNDING = 2.0**-52  # of a projection, as if it were noise at the comparator
_PROBE = 3.5  # standard deviations from the mean
_MEMORY_FRAMES = 24  # the weight that older batches keep in the stream's shape


class BayesEstimator(Estimator):
    """Puts each threshold where the decision is a toss-up, so that it carries a whole bit."""

    def __init__(self, problem: Problem, frames: Sequence[int], prior: Prior) -> None:
        super().__init__(problem, frames, prior)
        self._basis = basis_for(problem.dictionary, problem.shape)
        self._posteriors: dict[int, Posterior] = {}
        self._shape, self._shape_frames = np.zeros(len(self._basis.atoms)), 0.0
        shape, count = prior.get("shape", np.zeros(0)), prior.get("shape_frames", np.zeros(0))
        if shape.shape == self._shape.shape and count.shape == (1,) and count[0] > 0:
            self._shape, self._shape_frames = np.clip(shape, -100, 100), float(count[0])

    def _posterior(self, member: int) -> Posterior:
        if member not in self._posteriors:
            problem = self.problem
            kind = Coefficients if self._basis.orthonormal else RedundantCoefficients
            shape = np.rint(self._shape if self._shape_frames else np.zeros(0)).astype(np.int64)
            noise = float(np.hypot(problem.noise / problem.radius, _ROUNDING))
            self._posteriors[member] = Posterior(
                kind(self._basis, shape), problem.size, noise, problem.flip
            )
        return self._posteriors[member]

    def thresholds(self, stage: Stage) -> Matrix:
        """φ = A·μ, but for probes. A long block is dithered, or it would show only a direction."""
        thresholds = self.estimates[stage.members] @ stage.matrix.T
        count, n = stage.matrix.shape
        for row, member in zip(thresholds, stage.members.tolist(), strict=True):
            # Each projection's deviation is about the predicted error, since A has unit variance.
            deviation = np.hypot(self.predicted_error[member], self.problem.noise)
            if count > 2 * n:
                rng = dither_source(self.problem.seed, self.frames[member], stage.index)
                row += 0.7 * deviation * rng.standard_normal(count)
            if probes := min(self._posteriors[member].probes, -(-count // 2)) if stage.index else 0:
                row[:probes] += _PROBE * deviation * (-1) ** (stage.index + np.arange(probes))
        return thresholds

    def update(self, stage: Stage, thresholds: Matrix, decisions: Signs) -> None:
        """Take a block into each frame's posterior, spread over the cores."""
        radius, members = self.problem.radius, stage.members.tolist()
        rows = (
            stage.matrix @ self._basis.atoms.T if self._basis.orthonormal else stage.matrix.copy()
        )
        scaled = np.clip(thresholds / radius, -1e30, 1e30, order="C")
        signs = np.array(decisions, order="C")

        def advance(row: int) -> None:
            posterior = self._posterior(members[row])
            for start in range(0, len(rows), CHUNK):
                part = slice(start, start + CHUNK)
                posterior.absorb(rows[part], scaled[row, part], signs[row, part])
            if len(rows) > self.problem.size / 2:  # the first of them were fitted long ago
                posterior.refit()

        spread(advance, range(len(members)))
        self._publish(members)

    def conclude(self) -> None:
        """Fit the latest decisions properly."""
        spread(lambda posterior: posterior.refit(), list(self._posteriors.values()))
        met = self.predicted_error.copy()
        self._publish(sorted(self._posteriors))
        # A frame that stopped at its target is not sent back over it by this last small change.
        slight = self.predicted_error < 1.25 * met
        self.predicted_error[slight] = np.minimum(met, self.predicted_error)[slight]

    def _publish(self, members: list[int]) -> None:
        if not members:
            return
        posteriors = [self._posteriors[member] for member in members]
        means = self.problem.radius * np.array([posterior.mean for posterior in posteriors])
        errors = np.sqrt([max(posterior.trace, 0.0) for posterior in posteriors])
        self.estimates[members] = means @ self._basis.atoms if self._basis.orthonormal else means
        self.predicted_error[members] = self.problem.radius * errors
        self.lost[members] = [posterior.lost for posterior in posteriors]
        self.exhausted[members] = (errors < PRECISION) & ~self.lost[members]

    def learnt(self) -> Prior:
        """The stream's shape: how many levels each coefficient tends to lie below its frame's."""
        shapes = []
        for _, posterior in sorted(self._posteriors.items()):
            mean, variance = posterior.prior.marginals(posterior.mean, posterior.covariance)
            depth = -np.log2(mean**2 + variance + 1e-40)
            shapes.append(depth - depth.mean())
        old = min(self._shape_frames, _MEMORY_FRAMES)
        if not shapes and not old:
            return {}
        shape = (old * self._shape + sum(shapes)) / (old + len(shapes))
        return {"shape": shape, "shape_frames": np.array([old + len(shapes)], float)}
