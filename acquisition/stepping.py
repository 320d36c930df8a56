"""A log's frames one stage at a time, with the estimator's state after each."""

from collections.abc import Iterator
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


def steps(plan: Plan, batches: Iterator[LoggedBatch], frames: range) -> Iterator[Step]:
    """Every stage of these frames, frame by frame."""
    matrix = plan.header.sensor.open_matrix()
    for logged in batches:
        first = logged.frames.frame
        if first >= frames.stop:
            return
        wanted = range(
            max(first, frames.start), min(first + len(logged.frames.starts), frames.stop)
        )
        batch = Batch(plan, matrix, logged.frames, logged.prior) if wanted else None
        for frame in wanted:
            for block in logged.blocks:
                mine = block.members == frame - first
                if batch and mine.any():
                    own = replace(
                        block,
                        members=block.members[mine],
                        thresholds=block.thresholds[mine],
                        decisions=block.decisions[mine],
                    )
                    batch.update(own)
                    yield Step(
                        frame, own, *batch.stage_for(own.members.astype(np.int64), own.block)
                    )
