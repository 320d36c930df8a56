"""A log's frames one stage at a time, with the estimator's state after each."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.kinds.by_projection.batch import Batch
from acquisition.kinds.by_projection.plan import Plan
from acquisition.log.walk import LogWalk, whole_batches
from protocol.log_reader import Damage
from protocol.records import Block, Record
from reconstruction.arrays import Vector
from reconstruction.estimator import Estimator, Stage


@dataclass(frozen=True)
class Snapshot:
    """One block of one frame, just after its update."""

    frame: int
    start: int  # of the frame, in the flattened signal
    block: Block  # with this frame alone
    estimator: Estimator  # it may have moved on since
    stage: Stage  # as the estimator saw it, which is through any calibration
    estimate: Vector  # centred
    predicted_error: float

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
            members = [frame - record.frame for frame in wanted]
            if batch.pooled:
                yield from _steps_together(batch, members, logged.blocks)
            else:
                for member in members:
                    yield from _steps_alone(batch, member, logged.blocks)


def _steps_alone(batch: Batch, member: int, blocks: list[Block]) -> Iterator[Snapshot]:
    for block in blocks:
        mine = block.members == member
        if mine.any() and batch.blocks[member] == block.block:
            batch.update(block.only(mine))
            yield _snapshot(batch, member, block)


def _steps_together(batch: Batch, members: list[int], blocks: list[Block]) -> Iterator[Snapshot]:
    """For frames that learn from each other, so that none can be solved alone."""
    snapshots: dict[int, list[Snapshot]] = {member: [] for member in members}
    for block in blocks:
        due = [
            m for m in block.members.tolist() if m in snapshots and batch.blocks[m] == block.block
        ]
        batch.update(block)
        for member in due:
            snapshots[member].append(_snapshot(batch, member, block))
    return chain.from_iterable(snapshots.values())


def _snapshot(batch: Batch, member: int, block: Block) -> Snapshot:
    estimator, stage = batch.stage_for(np.array([member]), block.block)
    position = stage.members[0]
    return Snapshot(
        batch.record.frame + member,
        int(batch.record.starts[member]),
        block.only(block.members == member),
        estimator,
        stage,
        estimator.estimates[position].copy(),
        float(estimator.predicted_error[position]),
    )
