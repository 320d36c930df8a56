"""A log's frames one stage at a time, with the estimator's state after each."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.estimation.batch import Batch
from acquisition.estimation.plan import Plan
from acquisition.log.walk import LogWalk, whole_batches
from protocol.log_reader import Damage
from protocol.records import Block, Record
from reconstruction.estimator import Estimator, Stage


@dataclass(frozen=True)
class Snapshot:
    """One block of one frame, just after its update."""

    frame: int
    start: int  # of the frame, in the flattened signal
    block: Block  # with this frame alone
    estimator: Estimator
    stage: Stage

    @property
    def position(self) -> int:
        """The frame's place in the estimator's arrays."""
        return int(self.stage.members[0])

    @property
    def thresholds(self) -> NDArray[Any]:
        """As they crossed the wire."""
        return np.asarray(self.block.thresholds[0])


def steps(
    plan: Plan, entries: Iterable[Record | Damage], frames: Sequence[int]
) -> Iterator[Snapshot]:
    """Every stage of these frames, which are in order, frame by frame."""
    matrix = plan.header.sensor.open_matrix()
    walk = LogWalk(plan.header, range(frames[0], frames[-1] + 1))
    for logged in whole_batches(walk.events(entries)):
        record = logged.opening.record
        if wanted := [frame for frame in logged.opening.frames if frame in frames]:
            batch = Batch(plan, matrix, record, logged.opening.prior)
            for frame in wanted:
                yield from _steps_of(batch, frame - record.frame, logged.blocks)


def _steps_of(batch: Batch, member: int, blocks: list[Block]) -> Iterator[Snapshot]:
    frame, start = batch.record.frame + member, int(batch.record.starts[member])
    for block in blocks:
        mine = block.members == member
        if mine.any() and batch.blocks[member] == block.block:
            batch.update(own := block.only(mine))
            yield Snapshot(frame, start, own, *batch.stage_for(np.array([member]), block.block))
