"""What can be wrong with a frame, and the running account of a whole acquisition."""

from bisect import bisect
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.geometry import end_of
from acquisition.outcome import Outcome
from protocol.log_reader import Damage
from protocol.records import Frames, Header, Record, Released

# What can be wrong with a frame, and how a warning says so.
TROUBLES = {
    "missing": "missing from the log, so the samples there are NaN",
    "short": "short of decisions that the log lacks, so less accurate than planned",
    "over_range": "over range (clipped to input_range, or beyond norm_bound): widen it",
    "lost": "lost track: too few decisions a stage, a clipping DAC, or faults beyond the datasheet",
    "unsure": "with over 5% of decisions flipped, the error may be far above its prediction",
    "noisy": "the decisions show more noise than the datasheet declares, or flips",
    "off_target": "ended above target_error: the budget or double precision ran out first",
    "gap": "preceded by a gap in the samples, which is left as NaN",
}
_RANGES_NAMED = 12


@dataclass
class Tally:
    """Totals and warnings, in memory that grows only with the troubles."""

    frames: int = 0
    samples: int = 0
    decisions: int = 0
    squared_error: float = 0.0  # predicted
    most_decisions: int = 0  # of one frame
    calibration: dict[str, float] = field(default_factory=dict)  # the latest
    notes: list[str] = field(default_factory=list)  # warnings about no frame in particular
    troubles: dict[str, list[range]] = field(default_factory=dict)

    def add(self, outcome: Outcome) -> None:
        """Count one batch."""
        self.decisions += int(outcome.decisions.sum())
        self.most_decisions = max(self.most_decisions, int(outcome.decisions.max()))
        self.calibration = outcome.calibration or self.calibration
        self._count(outcome.record, outcome.predicted_error, outcome.troubles)

    def add_logged(self, header: Header, entries: Iterable[Record | Damage]) -> None:
        """Count the finished batches of a log as its controller saw them, without solving."""
        batch, after = None, None
        for entry in entries:
            if isinstance(entry, Frames):
                batch = entry
            elif (
                isinstance(entry, Released)
                and batch
                and batch.frame == entry.frame
                and len(entry.blocks) == len(batch.starts)
            ):
                short = np.full(len(entry.blocks), entry.lost)
                troubles = troubles_of(
                    header, batch, entry.blocks, entry.errors, entry.lost_track > 0, short, after
                )
                troubles["noisy"] = short & False if entry.noisy is None else entry.noisy > 0
                most = int(entry.blocks.max(initial=0)) * header.settings.block_size
                self.most_decisions = max(self.most_decisions, most)
                self._count(batch, entry.errors, troubles)
                after = end_of(batch, header.sensor)

    def _count(
        self, record: Frames, errors: NDArray[np.float64], troubles: dict[str, NDArray[np.bool_]]
    ) -> None:
        self.frames += len(errors)
        self.samples += record.samples
        self.squared_error += float(np.nansum(errors**2))
        for name, flags in troubles.items():
            for member in np.flatnonzero(flags).tolist():
                self.mark(name, range(record.frame + member, record.frame + member + 1))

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
    def predicted_rms(self) -> float:
        """The predicted error of one sample."""
        return float(np.sqrt(self.squared_error / max(1, self.samples)))

    @property
    def warnings(self) -> list[str]:
        """One line for each kind of trouble."""
        named = (
            f"{name_frames(self.troubles[trouble])}: {text}"
            for trouble, text in TROUBLES.items()
            if trouble in self.troubles
        )
        return [*self.notes, *named]


def target_errors(header: Header, samples: NDArray[np.int64]) -> NDArray[np.float64]:
    """The error that each frame of so many samples may be left with; infinite with no target."""
    return np.asarray((header.settings.target_error or np.inf) * np.sqrt(samples))


def troubles_of(
    header: Header,
    record: Frames,
    blocks: NDArray[Any],
    errors: NDArray[np.float64],
    lost: NDArray[np.bool_],
    short: NDArray[np.bool_],
    after: int | None,
) -> dict[str, NDArray[np.bool_]]:
    """Each frame's troubles. `after` is the index at which the batch before ended, if known."""
    samples, starts = record.valid.prod(axis=1, dtype=np.int64), record.starts.astype(np.int64)
    missing, over_range = short & (blocks == 0), record.over_range > 0
    after_gap = starts != np.append(starts[0] if after is None else after, (starts + samples)[:-1])
    return {
        "missing": missing,
        "short": short & ~missing,
        "over_range": over_range,
        "lost": lost & ~over_range,
        "off_target": (errors > target_errors(header, samples)) & ~short,
        "unsure": np.full(len(short), header.sensor.datasheet.flip > 0.05),
        "gap": after_gap & (len(header.sensor.frame) == 1),
    }


def name_frames(ranges: Iterable[range]) -> str:
    """Such as "frames 3, 7-9"."""
    ranges = list(ranges)
    count = sum(len(part) for part in ranges)
    names = [f"{r.start}" if len(r) == 1 else f"{r.start}-{r[-1]}" for r in ranges[:_RANGES_NAMED]]
    more = sum(len(part) for part in ranges[_RANGES_NAMED:])
    return f"frame{'s' * (count > 1)} {', '.join(names)}{f' and {more:,} more' if more else ''}"
