"""The basis and the levels that each frame starts from, and the evidence for another basis."""

from dataclasses import replace

import numpy as np

from reconstruction.arrays import Cube, Flags, Indices, Matrix, Vector
from reconstruction.bayes.coefficients import Basis, basis_for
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

_WORTH_CHANGING = 4.0  # log odds for another basis
_MOST = 0.75  # of the frames so far, for the next to start in the learnt basis


class Stream:
    """The frames of a batch, as a stretch of one signal."""

    def __init__(self, problem: Problem, prior: Prior, posteriors: Posteriors) -> None:
        self._posteriors, flat = posteriors, problem.flat_prior
        self._dictionary = replace(basis_for(problem.dictionary, problem.shape), flat=flat)
        # Atoms that overlap learn only the shape: started from their powers, they grow too sure.
        self.learns_powers = len(problem.shape) == 1 and self._dictionary.orthonormal and not flat
        self._earlier = Lesson.from_prior(prior, self._dictionary)
        self.has_powers = len(self._earlier.powers) > 0
        self._bases = self._earlier.bases(self._dictionary)  # the dictionary, then the learnt ones
        self._own_dictionary = [self._bases[0]] * len(posteriors.mean)  # with each frame's levels
        first = int(self.has_rival and self._earlier.share > _MOST)
        self._place = np.full(len(posteriors.mean), first)  # of each frame's basis

    @property
    def has_rival(self) -> bool:
        """Whether a basis has been learnt."""
        return len(self._bases) > 1

    def begin(self, frames: Indices) -> None:
        """Start these frames from what is known so far."""
        for frame in frames.tolist():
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
        places, samples = self._place[frames], unknowns[:, : self._posteriors.size].copy()
        for place in set(places.tolist()) if self._dictionary.orthonormal else ():
            own = places == place
            samples[own] = samples[own] @ self._bases[place].atoms
        return samples

    def lesson(self) -> Lesson:
        """What the earlier batches and this one, as it stands, teach together."""
        if not len(frames := np.flatnonzero(self._posteriors.age)):
            return self._earlier
        shape, powers, correlation = np.zeros((3, 0))
        if len(in_dictionary := frames[self._place[frames] == 0]):
            squares = self._posteriors.squares(in_dictionary)
            shape = shape_of(squares)
            powers = squares.mean(axis=0) if self.learns_powers else powers
        if self.learns_powers and can_rival(self._dictionary):
            correlation = self._correlation(frames)
        share = float(np.mean(self._place[frames] > 0))
        return self._earlier.then(Lesson(len(frames), shape, powers, correlation, share))

    def _correlation(self, frames: Indices) -> Vector:
        estimates = self.samples(frames, self._posteriors.mean[frames])
        return correlation_of(frames, estimates, float(self._posteriors.trace[frames].mean()))

    def learn(self) -> None:
        """Use that lesson within this batch."""
        self._bases[0], *learnt = self.lesson().bases(self._dictionary)
        self._bases += learnt
        frames = np.flatnonzero((self._posteriors.age > 0) & (self._place == 0))
        squares = self._posteriors.squares(frames)
        self._own_dictionary = near_each(self._bases[0], len(self._place), frames, squares)
        for frame, prior in self._posteriors.priors.items():
            prior.basis = self._basis(frame, self._place[frame])

    def _basis(self, frame: int, place: int) -> Basis:
        return self._bases[place] if place else self._own_dictionary[frame]

    def choose_first_basis(self, half: Flags) -> None:
        """Let new frames start in the learnt basis, if it explains most of the begun ones better.

        A basis fits the frames that it was learnt from, so each `half` is judged by the other's.
        """
        begun, won = self._posteriors.age > 0, 0
        halves = np.flatnonzero(begun & half), np.flatnonzero(begun & ~half)
        if not self.has_rival or not all(map(len, halves)):
            return
        for teachers, judged in (halves, halves[::-1]):
            if learnt := learnt_basis(self._correlation(teachers)):
                for frame in judged.tolist():
                    fits = self._posteriors.priors[frame].refitted([self._basis(frame, 0), learnt])
                    won += bool(fits) and fits[1][0] > fits[0][0]
        if won > _MOST * begun.sum():
            self._place[~begun] = len(self._bases) - 1

    def choose_basis(self, frame: int) -> bool:
        """Move a frame to the dictionary or the latest learnt basis, if that explains it better."""
        prior, own = self._posteriors.priors[frame], int(self._place[frame])
        places = [own, *sorted({0, len(self._bases) - 1} - {own})]
        if prior.settled or not (fits := prior.refitted([self._basis(frame, p) for p in places])):
            return False
        best = max(range(1, len(fits)), key=lambda index: fits[index][0])
        if moved := fits[best][0] - fits[0][0] > _WORTH_CHANGING:
            self._place[frame] = places[best]
            self._posteriors.change_basis(frame, fits[best][1])
        return moved
