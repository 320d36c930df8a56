"""Solve the batches that the decoder finds in a log. Each stands alone, so any machine can."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from acquisition.estimation.outcome import Outcome
from acquisition.kinds.by_projection.batch import Batch
from acquisition.kinds.by_projection.plan import Plan
from acquisition.log.walk import Closing, Event, LoggedBatch, Opening, whole_batches
from protocol.errors import FormatError
from protocol.records import Block, Released
from reconstruction.arrays import Flags

# Of decisions × n², which is about a second of solving.
_PIECE_WORK = 2**31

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


def pieces(plan: Plan, events: Iterable[Event], most: int | None = None) -> Iterator[list[Event]]:
    """The same events in lists that each solve alone: of `most` frames, or a second's work."""
    for batch in whole_batches(events):
        if plan.pools(batch.opening.record, batch.opening.prior):  # no frame solves alone
            yield [batch.opening, *batch.blocks, batch.closing]
            continue
        frames, count = batch.opening.frames, most or _frames_per_piece(plan, batch)
        for start in range(0, len(frames), count):
            part = replace(batch.opening, frames=frames[start : start + count])
            positions = np.flatnonzero(part.wanted())
            blocks = (
                block.only(own)
                for block in batch.blocks
                if (own := np.isin(block.members, positions)).any()
            )
            yield [part, *blocks, batch.closing]


def _frames_per_piece(plan: Plan, batch: LoggedBatch) -> int:
    sensor = plan.header.sensor
    if plan.method.calibrates and sensor.datasheet.analogue:  # its figures are of the whole batch
        return len(batch.opening.frames)
    work = sum(block.decisions.size for block in batch.blocks) * sensor.size**2
    return max(1, _PIECE_WORK * len(batch.opening.record.starts) // max(1, work))
