"""The basis and the levels that each frame of a batch starts from, and when it changes them.

A batch starts from the lesson of earlier ones. A pooled batch has none, so a few pilots go first
and teach the rest, and it learns again as it goes. Each frame then chooses between the dictionary
and the learnt basis, by the evidence of its own decisions.
"""

from dataclasses import replace

import numpy as np

from reconstruction.arrays import Cube, Flags, Indices, Matrix, Vector
from reconstruction.bayes.coefficients import Basis, Coefficients, basis_for
from reconstruction.bayes.lesson import (
    Lesson,
    can_rival,
    correlation_of,
    learnt_basis,
    near_each,
    shape_of,
)
from reconstruction.bayes.posterior import Posteriors
from reconstruction.estimator import Prior, Problem
from reconstruction.parallel import spread

_PILOT_RUN, _PILOT_EVERY = 2, 16  # frames
# These four are in decisions per sample.
_PILOT_DEPTH = 3
_REVIEWS = np.array([1.5, 3, 5, 7, 10, 14])  # of a frame's basis
_LESSONS = _REVIEWS - 0.25
_DELAY = 1 / 6  # of the next review, for each unit of log odds by which the rival lost
_SILENT = 1e-8  # the squared error at which a pilot has shown enough
_WORTH_CHANGING = 4.0  # log odds for another basis
_MOST = 0.75  # of the frames so far, for the next to start in the learnt basis


class Stream:
    """The frames of a batch, as a stretch of one signal."""

    def __init__(self, problem: Problem, prior: Prior, posteriors: Posteriors) -> None:
        self._posteriors, self._size, count = posteriors, problem.size, len(posteriors.mean)
        self._dictionary = replace(
            basis_for(problem.dictionary, problem.shape), flat=problem.flat_prior
        )
        # Atoms that overlap learn only the shape: started from their powers, they grow too sure.
        is_plain = len(problem.shape) == 1 and self._dictionary.orthonormal
        self._learns = bool(problem.constants.get("learns")) and is_plain
        pooled = problem.pooled and is_plain
        self._earlier = Lesson.from_prior(prior, self._dictionary)
        self._bases = self._earlier.bases(self._dictionary)  # the dictionary, then the learnt ones
        self._own_dictionary = [self._bases[0]] * count  # with the levels that each frame expects
        self._place = np.full(count, (len(self._bases) - 1) * (self._earlier.share > _MOST))
        self._review_at = np.full(count, self._next(_REVIEWS, 0))
        self._reviewed = np.zeros(count, bool)
        self._learn_at = self._next(_LESSONS, 0) if pooled else np.inf
        self._pilot = pooled & ((np.arange(count) + 8) % _PILOT_EVERY < _PILOT_RUN)
        self._pilot_decisions = min(_PILOT_DEPTH * self._size, problem.block_size * problem.stages)
        posteriors.taught = pooled or len(self._earlier.powers) > 0
        posteriors.misled[:] = self._pilot

    def leading(self) -> Flags:
        """The pilots that are due more decisions before the other frames begin."""
        is_due = (self._posteriors.age < self._pilot_decisions) & (self._posteriors.trace > _SILENT)
        return np.asarray(self._pilot & is_due)

    def begin(self, frames: Indices) -> None:
        """Start those that are new, from what is known so far."""
        new = frames[self._posteriors.age[frames] == 0]
        if self._pilot.any() and not self._pilot[new].all():
            least = float(self._posteriors.trace.min())
            self._posteriors.pilots_trace = least if least > _SILENT else 0.0
            self._pilot[:] = self._posteriors.misled[:] = False
            self._learn()
            self._place[self._posteriors.age == 0] = self._favourite()
        for frame in new.tolist():
            self._posteriors.begin(frame, self._basis(frame, self._place[frame]))

    def rows(self, frames: Indices, matrix: Matrix) -> tuple[Cube, Indices]:
        """A block of A in each basis that these frames are in, and the place of each frame's."""
        places, rows = self._place[frames], np.empty((len(self._bases), *matrix.shape))
        for place in set(places.tolist()):
            basis = self._bases[place]
            rows[place] = matrix @ basis.atoms.T if basis.orthonormal else matrix
        return rows, places

    def samples(self, frames: Indices, unknowns: Matrix) -> Matrix:
        """A vector of each frame's unknowns, as samples."""
        places, samples = self._place[frames], unknowns[:, : self._size].copy()
        for place in set(places.tolist()) if self._dictionary.orthonormal else ():
            own = places == place
            samples[own] = samples[own] @ self._bases[place].atoms
        return samples

    def review(self, frames: Indices) -> list[int]:
        """Learn and choose where that is due. Returns those of the frames that changed basis."""
        age = self._posteriors.age
        if age.sum() >= self._learn_at * len(age) and not self._pilot.any():
            self._learn_at = self._next(_LESSONS, age.mean())
            self._learn()
        if len(self._bases) == 1:
            return []
        # A frame that the learnt basis has misled does not wait for its review.
        is_urgent = self._posteriors.misled[frames] & (self._place[frames] > 0)
        is_urgent &= ~self._reviewed[frames] & (age[frames] >= self._size / 2)
        due = frames[is_urgent | (age[frames] >= self._review_at[frames])]
        before, self._reviewed[due] = self._place[due], True
        spread(self._choose, due.tolist())
        return list(due[self._place[due] != before])

    def lesson(self) -> Lesson:
        """What the earlier batches and this one, as it stands, teach together."""
        return self._lesson(self._squares()[1])

    def _lesson(self, squares: Matrix) -> Lesson:
        posteriors = self._posteriors
        if not len(frames := np.flatnonzero(posteriors.age)):
            return self._earlier
        shape, powers, correlation = np.zeros((3, 0))
        if len(squares):
            shape, powers = shape_of(squares), squares.mean(axis=0) if self._learns else powers
        if self._learns and can_rival(self._dictionary):
            correlation = self._correlation(frames)
        share = float(np.mean(self._place[frames] > 0))
        return self._earlier.then(Lesson(len(frames), shape, powers, correlation, share))

    def _correlation(self, frames: Indices) -> Vector:
        estimates = self.samples(frames, self._posteriors.mean[frames])
        return correlation_of(frames, estimates, float(self._posteriors.trace[frames].mean()))

    def _squares(self) -> tuple[Indices, Matrix]:
        """The frames that are in the dictionary, and the expected squares of their coefficients."""
        posteriors, n, squares = self._posteriors, self._size, []
        frames = np.flatnonzero((posteriors.age > 0) & (self._place == 0))
        for frame in frames.tolist():
            own = posteriors.mean[frame, :n], posteriors.covariance[frame, :n, :n]
            mean, variance = posteriors.priors[frame].marginals(*own)
            squares.append(mean**2 + variance)
        return frames, np.array(squares)

    def _learn(self) -> None:
        frames, squares = self._squares()
        self._bases[0], *learnt = self._lesson(squares).bases(self._dictionary)
        self._bases += learnt
        self._own_dictionary = near_each(self._bases[0], len(self._place), frames, squares)
        for frame, prior in self._posteriors.priors.items():
            prior.basis = self._basis(frame, self._place[frame])

    def _basis(self, frame: int, place: int) -> Basis:
        return self._bases[place] if place else self._own_dictionary[frame]

    def _next(self, marks: Matrix, decisions: float) -> float:
        return float(self._size * marks[self._size * marks > decisions].min(initial=np.inf))

    def _fits(self, frame: int, places: set[int]) -> dict[int, tuple[float, Coefficients]]:
        """The log evidence of each of these bases, and a prior in it; none if nothing is known.

        A coefficient's cavity is its true value plus noise, free of the prior's pull. The noise is
        nearly white, so it is the same in any orthonormal basis, and the evidences compare fairly.
        """
        samples, noise = self._posteriors.priors[frame].cavity()
        if not noise or len(places) == 1:
            return {}
        return {
            p: Coefficients.fitted(self._basis(frame, p), samples, noise) for p in sorted(places)
        }

    def _favourite(self) -> int:
        """The learnt basis, if it explains most of the pilots better; or else 0.

        A basis fits the frames that it was learnt from, so each half is judged by the other's.
        """
        posteriors, pilots = self._posteriors, np.flatnonzero(self._posteriors.age)
        odd, won = pilots // _PILOT_EVERY % 2 == 1, 0
        if len(self._bases) == 1 or odd.all() or not odd.any():
            return 0
        for teachers, judged in ((pilots[odd], pilots[~odd]), (pilots[~odd], pilots[odd])):
            learnt = learnt_basis(self._correlation(teachers))
            for frame in judged.tolist():
                samples, noise = posteriors.priors[frame].cavity()
                if learnt and noise:
                    rivals = self._basis(frame, 0), learnt
                    fixed, other = (Coefficients.fitted(each, samples, noise)[0] for each in rivals)
                    won += other > fixed
        return len(self._bases) - 1 if won > _MOST * len(pilots) else 0

    def _choose(self, frame: int) -> None:
        """Move a frame to the dictionary or the latest learnt basis, if that explains it better."""
        posteriors, own = self._posteriors, int(self._place[frame])
        self._review_at[frame] = self._next(_REVIEWS, posteriors.age[frame])
        if posteriors.priors[frame].settled:
            return
        if fits := self._fits(frame, {0, own, len(self._bases) - 1}):
            evidence = fits.pop(own)[0]
            best = max(fits, key=lambda place: fits[place][0])
            if (lead := fits[best][0] - evidence) > _WORTH_CHANGING:
                self._place[frame] = best
                posteriors.change_basis(frame, fits[best][1])
            delay = self._size * _DELAY * max(-lead, 0)
            self._review_at[frame] = self._next(_REVIEWS, posteriors.age[frame] + delay)
