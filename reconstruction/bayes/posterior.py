"""The Gaussian posteriors N(μ, P) of a batch's frames, by expectation propagation.

The unknowns of a frame are its n coefficients, then the front end's terms. Their posterior is

    prior on the coefficients × prior on the terms × kept sites × folded sites

A decision adds a site and updates μ and P at once, in O(n²). Now and then a refit, in O(n³), fits
the kept sites and the priors again. Older sites are folded into one fixed factor, so the cost of a
block does not grow. Nothing here doubts the model: that is the watchdog's job.
"""

import numpy as np

from reconstruction.arrays import Cube, Flags, Indices, Matrix, Signs, Vector
from reconstruction.bayes import sites
from reconstruction.bayes.coefficients import Basis, Coefficients, coefficients_in
from reconstruction.bayes.pace import OWN_LOUDNESS, OWN_SHAPE, Pace
from reconstruction.bayes.terms import FrontEndEstimate, TermPrior
from reconstruction.parallel import cores, spread

CHUNK = 16  # decisions taken in at once
_UNSETTLED, _UNSETTLED_IF_TAUGHT = 0.5, 1.4  # the change in a prior at which a refit is done twice
_CLEARANCE = 300.0  # but for a taught frame, only this far above the pilots' least squared error
_DEAFENING = 1e3  # a noise under which a decision says nothing
_FEWEST_PER_THREAD = 8  # frames, below which handing them over costs more than it saves


class Posteriors:
    """Every array has an entry for each frame. Threads may work on different frames at once."""

    def __init__(self, count: int, size: int, front_end: FrontEndEstimate, flip: float) -> None:
        self.size, self.flip, self._front_end = size, flip, front_end
        whole = size + len(front_end.terms)
        self._thorough, self._brisk, self._lean = Pace.three(whole)
        self.taught = False  # the stream has shown what to expect, or its pilots soon will
        self.misled = np.zeros(count, bool)  # but not of this frame
        self.pilots_trace = np.inf  # the least that a pilot reached; 0 if one found no floor
        capacity = self._thorough.keep + int(self._lean.most_fresh) + CHUNK + 1
        self.mean, self._anchor = np.zeros((2, count, whole))
        self.covariance = np.zeros((count, whole, whole))
        self.noise = np.full(count, front_end.noise)
        self.age = np.zeros(count, np.int64)  # in decisions
        self.priors: dict[int, Coefficients] = {}  # of the frames that have begun
        self.terms: dict[int, TermPrior] = {}
        self.site_count, self._count_at_refit = np.zeros((2, count), np.int64)
        self._rows = np.zeros((count, capacity, whole), np.float32)
        self._table = np.zeros((count, sites.SHIFT + 1, capacity))
        self._folded = np.zeros((count, whole + 1, whole))
        self._variances = np.einsum("fii->fi", self.covariance)  # a view
        self.trace = np.ones(count)  # of the frame's part of P: its squared error
        self._trace_at_refit, self._interval = np.ones((2, count))

    def begin(self, frame: int, basis: Basis) -> None:
        """Start a frame from its priors."""
        self.priors[frame], self.terms[frame] = coefficients_in(basis), TermPrior(self._front_end)
        self.mean[frame, self.size :] = self._anchor[frame, self.size :] = self._front_end.mean
        if basis.orthonormal:  # P is diagonal, so it needs no inversion
            widths = 1 / self.priors[frame].factor(np.zeros(self.size))[0]
            self._variances[frame] = np.append(widths, self._front_end.variance)
            self.trace[frame] = self._trace_at_refit[frame] = widths.sum()
        else:
            self._combine(frame)

    def absorb(
        self,
        frames: Indices,
        rows: Cube,
        thresholds: Matrix,
        signs: Signs,
        sizes: Vector | None = None,
    ) -> Cube:
        """Take at most CHUNK decisions into each frame. Returns what was predicted of them.

        Each row and its thresholds have been divided by its entry in `sizes`.
        """
        sizes = np.ones(signs.shape[1]) if sizes is None else sizes
        points, kept = (self.mean, self._anchor), (self._rows, self._table, self.site_count)
        state = *points, self.covariance, *kept, self.noise, self.flip
        predictions = np.empty((len(frames), sites.CHANCE + 1, signs.shape[1]))
        size = max(_FEWEST_PER_THREAD, -(-len(frames) // cores()))

        def absorb_some(start: int) -> None:
            own = slice(start, start + size)
            predictions[own] = sites.absorb(
                frames[own], rows[own], thresholds[own], signs[own], sizes, *state
            )

        if len(frames) > size:
            spread(absorb_some, range(0, len(frames), size))
        else:
            absorb_some(0)
        self.age[frames] += signs.shape[1]
        self.trace[frames] = self._variances[frames, : self.size].sum(axis=1).clip(1e-40)
        return predictions

    def stale(self, frames: Indices) -> Flags:
        """Which of them are due a refit."""
        fresh = self.site_count[frames] - self._count_at_refit[frames]
        fallen = self.trace[frames] < self._trace_at_refit[frames] / 4
        return np.asarray((fresh >= self._interval[frames]) | fallen)

    def untried(self, frames: Indices | int) -> Flags:
        """Those whose error still rests on the stream's lesson more than on their decisions."""
        return np.asarray(self.taught & (self.age[frames] < OWN_LOUDNESS * self.size))

    def refit(self, frame: int) -> float:
        """Fit the kept sites and the priors again: twice, if the prior moves far.

        Returns the share of the kept decisions that the mean contradicted, beyond the first few.
        """
        contradicted = self._sweep(frame)
        change = self.priors[frame].change
        if self.taught:  # haste would pass a noise floor
            is_safe = self.trace[frame] > _CLEARANCE * self.pilots_trace and not self.untried(frame)
            again = change > _UNSETTLED_IF_TAUGHT and is_safe
        else:
            again = change > _UNSETTLED
        if again:
            self._sweep(frame)
        return contradicted

    def _sweep(self, frame: int) -> float:
        n, mean, count = self.size, self.mean[frame], int(self.site_count[frame])
        contradicted = self._revise(frame)
        prior = self.priors[frame]
        self.misled[frame] = self.misled[frame] or prior.is_misled(mean[:n])
        prior.learn(mean[:n], self.covariance[frame, :n, :n], self.trace[frame])
        if self._front_end.terms:
            self.terms[frame].learn(mean[n:], self._variances[frame, n:])
        self._combine(frame)
        return (contradicted - 5) / max(count, 1)

    def _pace(self, frame: int) -> Pace:
        if not self.taught:
            return self._thorough
        is_early = self.age[frame] < OWN_SHAPE * self.size
        return self._brisk if is_early and self.misled[frame] else self._lean

    def _kept(self, frame: int) -> tuple[float, np.typing.NDArray[np.float32], Matrix, Matrix]:
        rows = self._rows[frame, : self.site_count[frame]]
        return self.trace[frame], rows, self._table[frame], self._folded[frame]

    def _revise(self, frame: int) -> int:
        state = self.mean[frame], self._anchor[frame], self.covariance[frame]
        trace, rows, table, folded = self._kept(frame)
        return sites.revise(*state, trace, rows, table, folded, self.flip)

    def _combine(self, frame: int) -> None:
        n, mean, prior = self.size, self.mean[frame], self.priors[frame]
        diagonal, dense, pull = prior.factor(mean[:n])
        if self._front_end.terms:
            precision, shift = self.terms[frame].factor()
            diagonal = np.concatenate([diagonal, precision])
            pull = np.concatenate([pull, shift - precision * mean[n:]])
        pace, count = self._pace(frame), int(self.site_count[frame])
        folding = pace.keep, bool(self.flip or self._front_end.terms)
        trace = sites.combine(
            mean, self.covariance[frame], *self._kept(frame), *folding, diagonal, dense, pull, n
        )
        self.site_count[frame] = self._count_at_refit[frame] = min(count, pace.keep)
        self.trace[frame] = self._trace_at_refit[frame] = trace
        self._interval[frame] = pace.interval(n, int(self.age[frame]), prior.change)

    def change_basis(self, frame: int, prior: Coefficients) -> None:
        """Go on under a prior in another orthonormal basis."""
        self._revise(frame)
        turn = np.eye(self.mean.shape[1])
        turn[: self.size, : self.size] = self.priors[frame].basis.atoms @ prior.basis.atoms.T
        _, rows, _, folded = self._kept(frame)
        self.mean[frame] = self._anchor[frame] = self.mean[frame] @ turn
        rows[:] = rows @ turn.astype(np.float32)
        if folded.any():
            folded[:] = folded @ turn
            folded[:-1] = turn.T @ folded[:-1]
        self.priors[frame] = prior
        self._combine(frame)

    def set_noise(self, frame: int, noise: float) -> None:
        """Take another noise. What was folded under too low a one was trusted too much."""
        self._folded[frame] *= min(1.0, (self.noise[frame] / noise) ** 2)
        table = self._table[frame, :, : self.site_count[frame]]
        table[sites.NOISE] += (noise - self.noise[frame]) / table[sites.SIZE]
        self.noise[frame], self._interval[frame] = noise, 0

    def widen(self, frame: int, trace: float, discard: bool) -> None:
        """Weaken the decisions until they claim no less than `trace`, and start the priors again.

        `discard` drops those that the mean contradicts.
        """
        self._revise(frame)
        table, factor = self._table[frame], min(1.0, self.trace[frame] / trace)
        self._folded[frame] *= factor
        table[sites.PRECISION :] *= factor
        if discard:
            table[sites.NOISE, table[sites.SIGN] * table[sites.GAP] < 0] = _DEAFENING
        self.trace[frame], self.misled[frame] = trace, True
        self.terms[frame].widen(trace)
        self.priors[frame].reset(self.mean[frame, : self.size], 4 * trace)
        self._combine(frame)
        for _ in range(3):
            self._revise(frame)
            self._combine(frame)

    def terms_found(self) -> list[TermPrior]:
        """What each frame shows of the front end."""
        for frame, terms in self.terms.items():
            terms.observe(self.mean[frame, self.size :], self._variances[frame, self.size :])
        return [terms for _, terms in sorted(self.terms.items())]
