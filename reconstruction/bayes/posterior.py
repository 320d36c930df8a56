"""The Gaussian posterior of one frame, kept at a cost that does not grow with its decisions."""

import math
from dataclasses import replace

import numpy as np

from reconstruction.arrays import Matrix, Signs, Vector
from reconstruction.bayes import sites
from reconstruction.bayes.terms import UNKNOWNS, FrontEndEstimate, NoiseMeter
from reconstruction.bayes.coefficients import Coefficients

CHUNK = 16  # decisions taken in at once
_KEPT_PER_SAMPLE, _KEPT_AT_LEAST = 2.5, 48  # sites; the rest are folded into one fixed factor
_FRESH_PER_SAMPLE = 0.4  # decisions between refits, once the prior is still
_STALENESS, _UNSETTLED = 0.02, 0.5  # how much change in the prior calls for a refit, and for two
_DOUBT = 2.5  # the log odds from which probes are sent, to settle it either way
_ALARM = 8.0  # the log odds at which a CUSUM test calls the posterior too narrow
# Thresholds at the mean cannot show that the error is far larger than believed. So a fall in the
# error beyond what decisions alone can bring is checked by probes, one for each so many dB.
_DB_PER_PROBE, _DENSE_DB = 3.0, 6.0
_CONTRADICTED_SHARE = 0.08
_WIDENING = 30.0
_FURTHEST = 2.0  # of the mean; only a frame over range, or a fit gone wrong, comes near
_PATIENCE = 3  # alarms, after which the frame does without a sparsity prior


def site_capacity(size: int) -> int:
    """The most sites that a frame holds."""
    return int((_KEPT_PER_SAMPLE + _FRESH_PER_SAMPLE) * size) + _KEPT_AT_LEAST + CHUNK + 1


class Posterior:
    """Each decision updates it at once, in O(n²). Now and then every site is fitted again."""

    def __init__(
        self,
        prior: Coefficients,
        size: int,
        noise: float,
        flip: float,
        front_end: FrontEndEstimate | None = None,
    ) -> None:
        """With an estimate of the `front_end`, its two unknowns follow the frame's."""
        self._front_end, self._own = front_end, slice(size)
        self._meter = front_end and NoiseMeter(noise, front_end.noise, flip)
        size += UNKNOWNS if front_end else 0
        self.prior, self._size, self._flip = prior, size, flip
        self.noise = front_end.noise if front_end else noise
        self._doubt = 0.1 if front_end else 0.01  # wide enough to count the gauges of noise
        entropy = -sum(p * math.log2(p) for p in (flip, 1 - flip) if p)
        self._dense_db = _DENSE_DB * (1 - entropy)
        self._points = np.zeros((3, size))
        self.mean, self._anchor, self._trail = self._points
        self.covariance = np.eye(size) / size
        self.trace = self._trace_at_refit = 1.0
        self._rows = np.empty((site_capacity(size), size), np.float32)
        self._table = np.empty((sites.SHIFT + 1, site_capacity(size)))
        self._folded, self._folded_pull = np.zeros((size, size)), np.zeros(size)
        self._count = self._fresh = 0
        self._suspicion = self._unchecked_db = 0.0
        self.alarms = 0  # times that it was found too sure of itself
        self._setbacks = 0  # alarms since it last showed that it was on track
        self._since_alarm = 0  # in decisions
        prior.reset(self.mean[self._own], 1.0)
        self._combine()

    @property
    def diverged(self) -> bool:
        """Whether it has lost track, and has not yet shown that it found it again."""
        return self._setbacks > 0

    @property
    def probes(self) -> int:
        """How many thresholds should next lie far from the mean, where the answer seems certain."""
        return max(int(self._unchecked_db / _DB_PER_PROBE), self._suspicion > _DOUBT)

    @property
    def heading(self) -> Vector:
        """The way that the mean has lately moved. If it lags the frame, the frame lies this way."""
        return np.asarray(self.mean - self._trail)

    def frame(self) -> tuple[Vector, Matrix]:
        """The mean and the covariance, without the front end's unknowns."""
        return self.mean[self._own], self.covariance[self._own, self._own]

    def front_end(self) -> FrontEndEstimate:
        """What this frame shows of the front end."""
        variance = np.maximum(self.covariance.diagonal()[-UNKNOWNS:], 1e-40)
        return FrontEndEstimate(self.mean[-UNKNOWNS:].copy(), variance, self.noise)

    def _adopt_noise(self, noise: float) -> None:
        """What was folded under too low a noise was trusted too much."""
        trust = min(1.0, (self.noise / noise) ** 2)
        self._folded *= trust
        self._folded_pull *= trust
        self._table[sites.NOISE, : self._count] += noise - self.noise
        self.noise, self._fresh = noise, self._size

    def absorb(self, rows: Matrix, thresholds: Vector, signs: Signs) -> None:
        """Take in at most CHUNK decisions."""
        before = self.trace
        odds, certain, self.trace = sites.absorb(
            self._points,
            self.covariance,
            rows,
            thresholds,
            signs,
            self._rows,
            self._table,
            self._count,
            self.noise,
            self._flip,
            self._doubt,
        )
        new = self._table[:, self._count : self._count + len(signs)]
        self._count += len(signs)
        if self._meter and self._meter.observe(
            new[sites.MARGIN], new[sites.VARIANCE], self.alarms > 0
        ):
            self._adopt_noise(self._meter.noise)
            odds = -np.inf
        self._fresh += len(signs)
        self._since_alarm += len(signs)
        self._suspicion = max(0.0, self._suspicion + odds)
        if self._suspicion > _ALARM:
            self._recover()
        elif (
            self._fresh >= _FRESH_PER_SAMPLE * self._size
            or self._fresh * self.prior.change >= _STALENESS * self._size
            or self.trace < self._trace_at_refit / 4
        ):
            self.refit()
            if self.prior.change > _UNSETTLED:
                self.refit()
        fall = 10 * math.log10(max(before, 1e-40) / max(self.trace, 1e-40))
        unexplained = fall - self._dense_db * len(signs) / self._size - _DB_PER_PROBE * certain
        self._unchecked_db = max(0.0, self._unchecked_db + unexplained)

    def refit(self) -> None:
        """One sweep of expectation propagation over the kept sites and the prior."""
        share = min(_CONTRADICTED_SHARE + 2 * self._flip, 0.25 + self._flip / 2)
        if self._revise() > share * self._count + 5:
            self._recover()
            return
        if self.alarms < _PATIENCE:
            self.prior.learn(*self.frame(), self.trace)
        else:
            self.prior.change = 0.0
        self._combine()
        if self._since_alarm > self._size + CHUNK and self._suspicion < 1:
            self._setbacks = 0

    def _revise(self) -> int:
        """Fit the kept sites to the new mean. Returns how many of them it contradicts."""
        step = self.mean - self._anchor
        self._anchor[:] = self.mean
        sites.lean(self._folded, step, self._folded_pull)
        self.trace = max(self.trace, 1e-40)
        kept = self._rows[: self._count]
        return sites.revise(step, self.covariance, self.trace, kept, self._table, self._flip)

    def _combine(self) -> None:
        self._fold()
        precision, pull = self._folded.copy(), self._folded_pull.copy()
        if self._count:
            sites.accumulate(self._rows[: self._count], self._table, self.trace, precision, pull)
        own = self._own
        self.prior.add_to(precision[own, own], pull[own], self.mean[own])
        if self._front_end:
            extra = np.arange(own.stop, self._size)
            precision[extra, extra] += 1 / self._front_end.variance
            pull[extra] += (self._front_end.mean - self.mean[extra]) / self._front_end.variance
        if sites.invert(precision, self.covariance):
            self.mean += self.covariance @ pull
            if (norm := math.sqrt(self.mean @ self.mean)) > _FURTHEST:
                self.mean *= _FURTHEST / norm
        else:
            self.covariance[:] = np.eye(self._size) * self.trace / self._size
        self.trace = self._trace_at_refit = float(self.covariance.trace())
        self._fresh = 0

    def _fold(self) -> None:
        """Fix the sites whose thresholds the mean has left furthest behind: they change least."""
        keep, count = int(_KEPT_PER_SAMPLE * self._size) + _KEPT_AT_LEAST, self._count
        if count > keep:
            margins = self._table[sites.SIGN, :count] * self._table[sites.GAP, :count]
            if self._flip or self._front_end:  # a decision far on the wrong side is then just wrong
                margins = np.abs(margins)
            order = np.argpartition(margins, keep)
            kept, old = order[:keep], order[keep:]
            holes, movers = old[old < keep], kept[kept >= keep]
            table = np.take(self._table, old, axis=1)
            sites.accumulate(self._rows[old], table, self.trace, self._folded, self._folded_pull)
            self._rows[holes], self._table[:, holes] = self._rows[movers], self._table[:, movers]
            self._count = keep

    def _recover(self) -> None:
        """The posterior is too sure of itself. Widen it, more each time, and fit it again."""
        self._setbacks += 1
        self.alarms += 1
        self._revise()
        widened = min(self.trace * _WIDENING ** min(self._setbacks, 1 if self._meter else 8), 1.0)
        self._distrust(widened)
        self.trace = widened
        if self._front_end:
            self._front_end = replace(
                self._front_end, variance=self._front_end.variance + self.trace
            )
        self.prior.reset(self.mean[self._own], 4 * self.trace)
        self._combine()
        for _ in range(3):
            self._revise()
            self._combine()
        self._trail[:] = self.mean
        self._suspicion, self._since_alarm = 0.0, 0

    def _distrust(self, widened: float) -> None:
        """Weaken the decisions so far, until they claim no more than a trace of `widened`."""
        if self._meter and self.alarms > 1:  # then the noise is to blame; the meter will check that
            self._adopt_noise(self._meter.assume(min(math.sqrt(widened), 0.1)))
        table, factor = self._table[:, : self._count], min(1.0, self.trace / widened)
        self._folded *= factor
        self._folded_pull *= factor
        table[sites.PRECISION :] *= factor
        if self._setbacks > _PATIENCE:  # decisions that no widening reconciles must be wrong
            table[sites.NOISE, table[sites.SIGN] * table[sites.GAP] < 0] = 1e3
        if self._flip and self._setbacks > 1:  # with flips, sites can agree on a wrong place
            table[sites.PRECISION :] = 0.0
            table[sites.NOISE] += math.sqrt(widened)
