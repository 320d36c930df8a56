"""A log's frames one stage at a time, with the estimator's state after each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.batch import Batch
from acquisition.plan import Plan
from acquisition.replay import LoggedBatch
from protocol.records import Block
from reconstruction.estimator import Estimator, Stage


@dataclass(frozen=True)
class Step:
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


def steps(plan: Plan, batches: Iterator[LoggedBatch], frames: Sequence[int]) -> Iterator[Step]:
    """Every stage of these frames, which are in order, frame by frame."""
    matrix = plan.header.sensor.open_matrix()
    for logged in batches:
        first = logged.frames.frame
        if first > frames[-1]:
            return
        wanted = [f for f in range(first, first + len(logged.frames.starts)) if f in frames]
        batch = Batch(plan, matrix, logged.frames, logged.prior) if wanted else None
        for frame in wanted:
            for block in logged.blocks:
                mine = block.members == frame - first
                if batch and mine.any() and batch.blocks[frame - first] == block.block:
                    own = replace(
                        block,
                        members=block.members[mine],
                        thresholds=block.thresholds[mine],
                        decisions=block.decisions[mine],
                    )
                    batch.update(own)
                    yield Step(
                        frame,
                        int(logged.frames.starts[frame - first]),
                        own,
                        *batch.stage_for(own.members.astype(np.int64), own.block),
                    )
