"""A log's blocks as steps, each of one frame."""

from collections.abc import Container, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.kinds.by_projection.batch import Batch
from acquisition.kinds.by_projection.setup import Projections
from acquisition.log.walk import Event, Opening
from acquisition.planning.step import Step
from protocol import limits
from protocol.matrix import MeasurementMatrix
from protocol.records import Block, Frames


def steps(
    plan: Projections, events: Iterable[Event], solved: Container[int] | None
) -> Iterator[Step]:
    """See `Plan.steps`."""
    matrix = plan.header.sensor.open_matrix()
    for event in events:
        if isinstance(event, Opening):
            record, wanted, batch = event.record, event.wanted(), None
            if solved is not None:
                wanted &= np.array([record.frame + i in solved for i in range(len(wanted))])
                batch = Batch(plan, matrix, record, event.prior) if wanted.any() else None
        elif isinstance(event, Block):
            limits.check("the frame of a block", int(event.members[-1]), 0, len(wanted) - 1)
            entries = event.total * plan.taps
            limits.check("the number of entries in a block of A", entries, 1, limits.BLOCK_ENTRIES)
            due = wanted[event.members]
            if batch:
                due &= batch.blocks[event.members] == event.block
                batch.update(event, wanted)
            for index in np.flatnonzero(due).tolist():
                step = _logged(matrix, record, event, index)
                yield _solved(step, plan, batch) if batch else step


def _logged(matrix: MeasurementMatrix, record: Frames, block: Block, index: int) -> Step:
    member, rows = int(block.members[index]), partial(matrix.rows, block.row, block.total)

    def tables() -> dict[str, NDArray[Any]]:
        packed = np.packbits(block.decisions[index] > 0, bitorder="little")
        scaled = (rows() * matrix.unit).astype(np.int16) if matrix.unit else rows()
        return {"rows": scaled, "packed": packed}

    return Step(
        batch=record.frame,
        extent=tuple(record.valid[member].tolist()),
        frames=np.array([record.frame + member]),
        blocks=np.array([block.block]),
        places=np.zeros(1, np.int64),
        starts=record.starts[[member]].astype(np.int64),
        counts=np.array([block.total]),
        rows=block.row + np.arange(block.total),
        thresholds=block.thresholds[index],
        decisions=block.decisions[index],
        matrix=rows,
        tables=tables,
    )


def _solved(step: Step, plan: Projections, batch: Batch) -> Step:
    """With the estimator's state just after it. A short frame's tables are padded with zeros."""
    estimator, stage = batch.stage_for(step.frames - step.batch, int(step.blocks[0]))
    own, constants = estimator.firmware_tables(stage)
    padding = [(0, full - side) for full, side in zip(plan.held, step.extent, strict=True)]
    tables = {
        name: np.pad(table.reshape(-1, *step.extent), [(0, 0), *padding])
        .reshape(-1, plan.taps)
        .astype(np.int32)
        for name, table in own.items()
    }
    return replace(
        step,
        estimates=estimator.estimates[stage.members] + plan.header.sensor.centre,
        errors=estimator.predicted_error[stage.members],
        tables=lambda: step.tables() | tables,
        constants=constants,
    )
