"""The running account of a whole acquisition."""

import math
from bisect import bisect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from acquisition.estimation.budget_review import BudgetReview
from acquisition.estimation.outcome import DECISIONS, Outcome, rms_error
from acquisition.estimation.troubles import TROUBLES, Troubles, clipped, describe, troubles_of
from acquisition.geometry import block_size_for, end_of, frame_count
from acquisition.planning.plan import BasePlan
from protocol.log_reader import Damage
from protocol.records import Converted, End, Frames, Header, Record, Released

_RANGES_NAMED = 12


@dataclass
class Totals:
    """Totals and warnings, in memory that grows only with the troubles."""

    frames: int = 0
    samples: int = 0
    decisions: int = 0
    predicted_rms: float = 0.0  # per sample, over the frames that are not missing or clipped
    estimated_samples: int = 0  # in those frames
    clipped_frames: int = 0
    most_decisions: int = 0  # of one frame
    worst_per_sample: float = 0.0  # the decisions on one sample, or one frame's per sample
    calibration: dict[str, float] = field(default_factory=dict)  # the latest
    notes: list[str] = field(default_factory=list)  # warnings about no frame in particular
    troubles: dict[str, list[range]] = field(default_factory=dict)
    _budget: dict[str, float] = field(default_factory=dict)  # each cause's ℓ₂ error
    _review: BudgetReview | None = None
    lost_at_end: int = 0  # samples
    _last: tuple[int, int] = (0, 0)  # the frame and, in a 1-D signal, the sample after the last

    @classmethod
    def of(cls, plan: BasePlan, notes: Iterable[str] = ()) -> "Totals":
        """Empty totals for this plan's acquisition."""
        sensor, settings, totals = plan.header.sensor, plan.header.settings, cls(notes=list(notes))
        if plan.shares_budget and sensor.shape and not settings.target_error:
            budget = (settings.bits_per_sample or 0) * math.prod(sensor.shape)
            totals._review = BudgetReview(budget, frame_count(sensor.shape, sensor.frame))
        return totals

    def add(self, outcome: Outcome) -> None:
        """Count one batch."""
        self.decisions += int(outcome.decisions.sum())
        self.most_decisions = max(self.most_decisions, int(outcome.decisions.max()))
        per_sample = outcome.decisions / outcome.record.valid.prod(axis=1, dtype=int)
        worst = per_sample if outcome.worst is None else outcome.worst
        self.worst_per_sample = max(self.worst_per_sample, float(worst.max()))
        self.calibration = outcome.calibration or self.calibration
        self._review_batch(outcome.record, outcome.predicted_error, int(outcome.decisions.sum()))
        self._count(
            outcome.record, outcome.predicted_error, outcome.troubles, outcome.budget_norms()
        )

    def add_end(self, end: End) -> None:
        """Count the samples that were lost after the last frame."""
        frame, stop = self._last
        self.lost_at_end = max(0, end.length - stop) if end.frames == frame and stop else 0

    def add_logged(self, header: Header, entries: Iterable[Record | Damage]) -> None:
        """Count the finished batches of a log as its controller saw them, without solving."""
        batch, after = None, None
        for entry in entries:
            if isinstance(entry, Frames):
                batch = entry
            elif isinstance(entry, Converted):  # of a user's own search, which cannot be followed
                self.frames += -(-entry.samples // header.sensor.size)
                self.samples += entry.samples
            elif (
                isinstance(entry, Released)
                and batch
                and batch.frame == entry.frame
                and len(entry.blocks) == len(batch.starts)
            ):
                short = np.full(len(entry.blocks), entry.lost)
                logged = {
                    "diverged": entry.lost_track,
                    "noisy": entry.noisy,
                    **(entry.warnings or {}),
                }
                found = {name: flags > 0 for name, flags in logged.items() if flags is not None}
                troubles = troubles_of(
                    header, batch, entry.blocks, entry.errors, found, short, after
                )
                budget = entry.error_budget or {
                    DECISIONS: float(np.linalg.norm(entry.errors[~clipped(troubles)]))
                }
                most = int(entry.blocks.max(initial=0)) * header.settings.block_size
                self.most_decisions = max(self.most_decisions, most)
                self.worst_per_sample = max(
                    self.worst_per_sample, _worst_per_sample(header, batch, entry)
                )
                spent = int(entry.blocks.sum()) * header.settings.block_size
                self._review_batch(batch, entry.errors, spent)
                self._count(batch, entry.errors, troubles, budget)
                after = end_of(batch, header.sensor)

    def _review_batch(self, record: Frames, errors: NDArray[np.float64], decisions: int) -> None:
        if self._review and (error := rms_error(errors, record.valid.prod(axis=1, dtype=int))):
            self._review.add(record, error, decisions)

    def _count(
        self,
        record: Frames,
        errors: NDArray[np.float64],
        troubles: Troubles,
        budget: Mapping[str, float],
    ) -> None:
        for cause, norm in budget.items():
            self._budget[cause] = math.hypot(self._budget.get(cause, 0.0), norm)
        if record.valid.shape[1] == 1:
            self._last = (
                record.frame + len(errors),
                int(record.starts[-1]) + int(record.valid[-1, 0]),
            )
        self.frames += len(errors)
        self.samples += record.samples
        present = ~(troubles["missing"] | clipped(troubles))
        self.clipped_frames += int(clipped(troubles).sum())
        samples = np.append(self.estimated_samples, record.valid[present].prod(axis=1, dtype=int))
        so_far = self.predicted_rms * np.sqrt(self.estimated_samples)
        self.predicted_rms = rms_error(np.append(so_far, errors[present]), samples)
        self.estimated_samples = int(samples.sum())
        for name, flags in troubles.items():
            if flags.any():
                edges = record.frame + np.flatnonzero(np.diff(flags, prepend=False, append=False))
                for first, stop in edges.reshape(-1, 2).tolist():
                    self.mark(name, range(first, stop))

    def mark(self, trouble: str, frames: range) -> None:
        """Note a trouble with some frames, which have not been noted with it before."""
        if not frames:
            return
        ranges = self.troubles.setdefault(trouble, [])
        place = bisect(ranges, frames.start, key=lambda noted: noted.start)
        if place < len(ranges) and ranges[place].start <= frames.stop:
            frames = range(frames.start, max(frames.stop, ranges.pop(place).stop))
        if place and ranges[place - 1].stop >= frames.start:
            place -= 1
            frames = range(ranges.pop(place).start, frames.stop)
        ranges.insert(place, frames)

    @property
    def stated_rms(self) -> float:
        """`predicted_rms`; or infinity, if no frame's error is known."""
        return self.predicted_rms if self.estimated_samples else math.inf

    @property
    def limited_by(self) -> str:
        """Clipping if there was any, or else the largest cause in the error budget."""
        return "clipping" if self.clipped_frames else next(iter(self.error_budget), DECISIONS)

    @property
    def error_budget(self) -> dict[str, float]:
        """Each cause's rms error per sample, largest first. Their squares add up to the whole."""
        causes = sorted(
            self._budget if self.estimated_samples else (),
            key=self._budget.__getitem__,
            reverse=True,
        )
        return {
            cause: rms_error([self._budget[cause]], [self.estimated_samples]) for cause in causes
        }

    @property
    def warnings(self) -> list[str]:
        """One line for each kind of trouble."""
        order = {kind: place for place, kind in enumerate(TROUBLES)}
        names = sorted(
            self.troubles, key=lambda name: order.get(name.partition(":")[0], len(order))
        )
        lines = [f"{name_frames(self.troubles[name])}: {describe(name)}" for name in names]
        if self.lost_at_end:
            lines.append(f"the last {self.lost_at_end:,} samples are a gap, which is left as NaN")
        return [*self.notes, *lines, *(self._review.advice() if self._review else ())]


def _worst_per_sample(header: Header, batch: Frames, released: Released) -> float:
    sizes = [block_size_for(header, size) for size in batch.valid.prod(axis=1, dtype=int).tolist()]
    return float((released.blocks.astype(int) * sizes / batch.valid.prod(axis=1, dtype=int)).max())


def name_frames(ranges: Iterable[range]) -> str:
    """Such as "frames 3, 7-9"."""
    ranges = list(ranges)
    count = sum(len(part) for part in ranges)
    names = [f"{r.start}" if len(r) == 1 else f"{r.start}-{r[-1]}" for r in ranges[:_RANGES_NAMED]]
    noun = "frames" if count > 1 else "frame"
    more = sum(len(part) for part in ranges[_RANGES_NAMED:])
    return f"{noun} {', '.join(names)}{f' and {more:,} more' if more else ''}"
