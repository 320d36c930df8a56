"""Notice a posterior that is too sure of itself, and widen it.

Thresholds at the mean cannot show that the error is far larger than believed. So each frame is in
one of three states:

    state       meaning                             it leaves when
    tracking    nothing is in doubt                 a doubt arises, or an alarm
    checking    probes are due: thresholds far      they come true, or an alarm
                from the mean
    recovering  it was widened after an alarm,      n more decisions have raised no suspicion
                and is reported as diverged

A doubt is some suspicion, or an error that has fallen faster than decisions alone can bring it.
An alarm is much suspicion, or a mean that contradicts many decisions. Suspicion is a CUSUM of the
log odds that the mean keeps running one way, and that decisions thought certain fail.
"""

import math

import numpy as np

from reconstruction.arrays import Cube, Flags, Indices, Matrix, Signs, Vector
from reconstruction.bayes.noise import NoiseMeter
from reconstruction.bayes.posterior import CHUNK, Posteriors
from reconstruction.bayes.sites import CHANCE
from reconstruction.compiled import dot, outer_kernel
from reconstruction.parallel import spread

_UNEASE, _DOUBT, _ALARM = 1.5, 2.5, 8.0  # of suspicion, in log odds
# A posterior that is too narrow: the correlation of its decisions with the way that the mean has
# been moving, and how often a decision that seemed certain goes the other way.
_DRIFT, _UPSETS = 0.4, 0.3
_DENSE_DB = 6.0  # what one decision per sample can bring without a prior
_DB_PER_PROBE = 3.0
_RARE, _PROBES_PER_UPSET = 0.002, 4  # a decision with less chance than this calls for more probes
_CONVINCING_RUN = 8  # probes that come true in a row, which bear out any fall
_CONTRADICTED_SHARE = 0.08
_PATIENCE = 3  # alarms, after which decisions that no widening reconciles must be wrong
_WIDENING = 30.0  # of the variance, at an alarm


class Watchdog:
    """Every array has an entry for each frame."""

    def __init__(self, posteriors: Posteriors, meter: NoiseMeter | None) -> None:
        """`meter` is for an analogue front end, whose noise may be other than declared."""
        self._posteriors, self._meter, flip = posteriors, meter, posteriors.flip
        count = len(posteriors.mean)
        self._trail = np.zeros(posteriors.mean.shape)  # a trailing average of the mean
        self._suspicion = np.zeros(count)
        self._vouched_db = np.zeros(count)  # the least error that decisions and probes bear out
        self._run = np.zeros(count, np.int64)  # of probes that came true
        self._probation = np.zeros(count, np.int64)  # decisions to go, while recovering
        self.alarms = np.zeros(count, np.int64)
        entropy = -sum(p * math.log2(p) for p in (flip, 1 - flip) if p)
        self._db_per_decision = _DENSE_DB * (1 - entropy) / posteriors.size
        # The more samples, the sooner a running mean gives itself away, and the fewer probes.
        ease = min(max(math.sqrt(posteriors.size / 32), 1.0), 2.0)
        self._db_per_probe, self._doubt = _DB_PER_PROBE * ease, _DOUBT + 1.5 * (ease - 1)
        self._certain = flip + (0.1 if meter else 0.01)  # wide enough to count the gauges of noise
        self._contradictions = min(_CONTRADICTED_SHARE + 2 * flip, 0.25 + flip / 2)

    def recovering(self, frames: Indices) -> Flags:
        """Which have lost track, and have not yet shown that they found it again."""
        return self._probation[frames] > 0

    def probes(self, frames: Indices) -> Indices:
        """How many thresholds of each should next lie far from the mean."""
        unchecked = self._vouched_db[frames] - 10 * np.log10(self._posteriors.trace[frames])
        in_doubt = self._suspicion[frames] > self._doubt
        return np.asarray(np.maximum(unchecked // self._db_per_probe, in_doubt), np.int64)

    def unchecked(self, frames: Indices) -> Flags:
        """Which should not stop: probes are due, or a lesson has had too little test."""
        posteriors = self._posteriors
        is_young = posteriors.taught & (posteriors.age[frames] < posteriors.size)
        is_uneasy = is_young & (self._suspicion[frames] > _UNEASE)
        return np.asarray((self.probes(frames) > 0) | posteriors.untried(frames) | is_uneasy)

    def heading(self, frames: Indices) -> Matrix:
        """The way that each mean has lately moved. If it lags its frame, that lies this way."""
        return np.asarray(self._posteriors.mean[frames] - self._trail[frames])

    def forget_heading(self, frame: int) -> None:
        """After a jump of the mean, or a change of basis."""
        self._trail[frame] = self._posteriors.mean[frame]

    def advance(
        self, frames: Indices, rows: Cube, thresholds: Matrix, signs: Signs, sizes: Vector
    ) -> None:
        """Give each frame's posterior a few decisions, and watch what it does."""
        posteriors, heading = self._posteriors, self.heading(frames)
        predictions = posteriors.absorb(frames, rows, thresholds, signs, sizes)
        state = self._trail, self._suspicion, self._vouched_db, self._run, self._probation
        rules = posteriors.flip, self._certain, self._db_per_decision, self._db_per_probe
        _weigh(frames, rows, signs, predictions, heading, posteriors.trace, *state, *rules)
        if self._meter:
            for frame in frames[self._meter.observe(frames, predictions, self.alarms)].tolist():
                posteriors.set_noise(frame, self._meter.noise(frame))
                self._suspicion[frame] = 0.0
        due = posteriors.stale(frames) | (self._suspicion[frames] > _ALARM)
        spread(self.refit, frames[due].tolist())

    def refit(self, frame: int) -> None:
        """Refit a frame's posterior, or recover it."""
        if self._suspicion[frame] > _ALARM or self._posteriors.refit(frame) > self._contradictions:
            self._recover(frame)

    def _recover(self, frame: int) -> None:
        """Widen the posterior: by more, if it has not recovered from the alarm before."""
        posteriors, again = self._posteriors, bool(self._probation[frame])
        self.alarms[frame] += 1
        alarms = int(self.alarms[frame])
        steps = min(alarms, 8) if again and not self._meter else 1  # or it would pass for noise
        trace = min(posteriors.trace[frame] * _WIDENING**steps, 1.0)
        if posteriors.taught and alarms == 1 and posteriors.age[frame] <= posteriors.size / 2:
            trace = 1.0  # the stream's lesson is to blame, so start as if there were none
        posteriors.widen(frame, trace, discard=again and alarms > _PATIENCE)
        self.forget_heading(frame)
        self._suspicion[frame], self._probation[frame] = 0.0, posteriors.size + CHUNK


@outer_kernel
def _weigh(
    frames: Indices,
    rows: Cube,
    signs: Signs,
    predictions: Cube,
    headings: Matrix,
    traces: Vector,
    trails: Matrix,
    suspicion: Vector,
    vouched_db: Vector,
    run: Indices,
    probation: Indices,
    flip: float,
    certain: float,
    db_per_decision: float,
    db_per_probe: float,
) -> None:
    """Add the evidence of a few decisions, given the headings from before them."""
    _, count, n = rows.shape
    upsets = flip + _UPSETS * (1 - 2 * flip)
    for member, frame in enumerate(frames):
        heading, odds, earned_db = headings[member], 0.0, count * db_per_decision
        length = math.sqrt(dot(heading, heading)) + 1e-150
        for i in range(count):
            chance = predictions[member, CHANCE, i]
            if certain <= chance <= 1 - certain:
                along = 2 * (1 - chance) * signs[member, i] * dot(rows[member, i], heading) / length
                odds += _DRIFT * along - 0.5 * (_DRIFT * along) ** 2
            else:
                odds += math.log((upsets if chance < 0.5 else 1 - upsets) / max(chance, _RARE))
                earned_db += db_per_probe * (1 if chance > _RARE else -_PROBES_PER_UPSET)
                run[frame] = run[frame] + 1 if chance > 0.5 else 0
        if run[frame] >= _CONVINCING_RUN:
            earned_db, run[frame] = math.inf, 0
        for j in range(n):
            trails[frame, j] += heading[j] * min(1.0, 2 * count / n)
        suspicion[frame] = max(0.0, suspicion[frame] + odds)
        vouched_db[frame] = max(vouched_db[frame] - earned_db, 10 * math.log10(traces[frame]))
        if probation[frame]:
            probation[frame] = max(probation[frame] - count, int(suspicion[frame] >= 1))
