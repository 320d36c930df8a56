"""Solve the batches that the decoder finds in a log. Each stands alone, so any machine can."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from acquisition.batch import Batch
from acquisition.outcome import Outcome
from acquisition.plan import Plan
from protocol.errors import FormatError
from protocol.records import Block, Frames, Released
from reconstruction.arrays import Flags
from reconstruction.estimator import Prior

# Of decisions × n², which is about a second of solving.
_PIECE_WORK = 2**31


@dataclass(frozen=True)
class Opening:
    """A batch begins."""

    record: Frames
    frames: range  # those of its frames to solve, by their indices in the signal
    prior: Prior
    degraded: bool  # its prior or calibration was lost
    after: int | None  # the index at which the batch before ended, if that is known

    def wanted(self) -> Flags:
        """Which positions in the batch are to be solved."""
        indices = self.record.frame + np.arange(len(self.record.starts))
        return (indices >= self.frames.start) & (indices < self.frames.stop)


@dataclass(frozen=True)
class Closing:
    """A batch ends: as the controller released it, or with None where the log breaks off."""

    released: Released | None


Event = Opening | Block | Closing  # for each batch: Opening Block* Closing
BatchSolver = Callable[[Plan, Iterable[Event]], Iterable[Outcome]]


def solve_batches(plan: Plan, events: Iterable[Event]) -> Iterator[Outcome]:
    """Solve here and now, holding one block at a time."""
    matrix = plan.header.sensor.open_matrix()
    for event in events:
        match event:
            case Opening():
                opening, wanted = event, event.wanted()
                batch = Batch(plan, matrix, opening.record, opening.prior)
            case Block():
                batch.update(event, wanted)
            case Closing(released):
                short = _short_frames(plan, batch, released) | opening.degraded
                outcome = batch.conclude(short, opening.after)
                del batch
                yield outcome if wanted.all() else outcome.only(opening.frames)


def _short_frames(plan: Plan, batch: Batch, released: Released | None) -> Flags:
    if released is None:
        return np.asarray(~batch.exhausted & ((batch.blocks != batch.stages) | plan.shares_budget))
    if len(released.blocks) != len(batch.blocks):
        raise FormatError(f"the batch at frame {released.frame} ends with another frame count")
    return np.asarray((batch.blocks != released.blocks) | released.lost)


def pieces(plan: Plan, events: Iterable[Event]) -> Iterator[list[Event]]:
    """The same events in lists that each solve alone: a batch, or some frames of a costly one."""
    sensor = plan.header.sensor
    blocks: list[Block] = []
    for event in events:
        match event:
            case Opening():
                opening, blocks = event, []
            case Block():
                blocks.append(event)
            case Closing():
                frames = opening.frames
                work = sum(block.decisions.size for block in blocks) * sensor.size**2
                count = max(1, _PIECE_WORK * len(opening.record.starts) // max(1, work))
                if sensor.datasheet.analogue:  # the calibration pools a whole batch
                    count = len(frames)
                for start in range(0, len(frames), count):
                    part = replace(opening, frames=frames[start : start + count])
                    yield [part, *_blocks_of(part, blocks), event]


def _blocks_of(opening: Opening, blocks: list[Block]) -> Iterator[Block]:
    positions = np.flatnonzero(opening.wanted())
    for block in blocks:
        if (own := np.isin(block.members, positions)).any():
            yield replace(
                block,
                members=block.members[own],
                thresholds=block.thresholds[own],
                decisions=block.decisions[own],
            )
