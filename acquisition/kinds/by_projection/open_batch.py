"""The batch that the controller is working on: what to ask about it, and how it ends."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.estimation.outcome import Outcome
from acquisition.kinds.by_projection.batch import Batch
from acquisition.kinds.by_projection.schedule import schedule_for
from acquisition.kinds.by_projection.setup import REQUEST_OVERHEAD, Projections
from acquisition.log.blocks import BlockJoiner, rows_done
from protocol.errors import FormatError
from protocol.matrix import MeasurementMatrix
from protocol.messages import Compare, Decisions, Held
from protocol.records import Block, Frames, Released
from reconstruction.arrays import Indices
from reconstruction.estimator import Prior

_REQUEST_BYTES = 4 * 2**20


@dataclass
class _DueBlock:
    members: Indices
    block: int
    thresholds: NDArray[Any] | None = None  # as they cross the wire; computed when first needed


class OpenBatch:
    """Lives from a batch's `frames` record to its `released` record."""

    def __init__(
        self,
        plan: Projections,
        matrix: MeasurementMatrix,
        record: Frames,
        prior: Prior,
        after: int | None,
    ) -> None:
        """`after` is the index at which the batch before ended, if that is known."""
        self.record, self.batch = record, Batch(plan, matrix, record, prior)
        self._sensor, self._after = plan.header.sensor, after
        self._schedule = schedule_for(plan, self.batch, prior)
        self._joiner = BlockJoiner()
        self._outcome: Outcome | None = None
        self._due = self._next_due()

    @property
    def finished(self) -> bool:
        """Whether the schedule has no more blocks for it."""
        return self._due is None

    def compare(self) -> Compare:
        """The block that is due, or as many of its next rows as fit in a message."""
        due, sensor = self._due, self._sensor
        assert due is not None
        if due.thresholds is None:
            dac, thresholds = sensor.datasheet.dac, self.batch.thresholds(due.members, due.block)
            due.thresholds = thresholds if dac is None else dac.codes(thresholds)
        count, unfinished = len(due.members), self._joiner.unfinished
        room = min(sensor.max_message, _REQUEST_BYTES) - REQUEST_OVERHEAD - 2 * count
        offset = rows_done(unfinished) if unfinished else 0
        rows = room // (count * due.thresholds.itemsize)
        return Compare(
            frame=self.record.frame,
            members=due.members.astype(np.uint16),
            block=due.block,
            row=self.batch.first_row(due.block) + offset,
            offset=offset,
            thresholds=due.thresholds[:, offset : offset + rows],
        )

    def block_record(self, reply: Decisions) -> Block:
        """The answer to `compare`, as the log holds it."""
        asked = self.compare()
        return Block(
            frame=asked.frame,
            members=asked.members,
            block=asked.block,
            row=asked.row,
            offset=asked.offset,
            total=int(self.batch.block_size[asked.members[0]]),
            thresholds=asked.thresholds,
            decisions=reply.decisions,
        )

    def apply(self, run: Block) -> None:
        """Take in a logged run of rows."""
        if block := self._joiner.add(run):
            self.batch.update(block)
            self._due = self._next_due()
        elif run.offset == 0 and not self._is_due(run):
            # The log was begun on another machine, whose rounding chose other frames.
            self._due = _DueBlock(run.members.astype(np.int64), run.block)

    def check_same(self, held: Held) -> None:
        """Refuse frames other than those of this batch."""
        starts, valid = self.record.starts, self.record.valid
        if not (np.array_equal(held.starts, starts) and np.array_equal(held.valid, valid)):
            raise FormatError("asked for the same frames again, the sensor held others")

    def outcome(self, lost: bool) -> Outcome:
        """The estimates. `lost` means that the sensor dropped the frames before the end."""
        if self._outcome is None:
            self._outcome = self.batch.conclude(np.full(len(self.batch.blocks), lost), self._after)
        return self._outcome

    def released_record(self, lost: bool) -> Released:
        """The record that ends the batch."""
        outcome = self.outcome(lost)
        budget = outcome.budget_norms()
        further = {
            name: flags.astype(np.uint8)
            for name, flags in outcome.troubles.items()
            if name.startswith(("dac_clips", "biased", "fragile", "floor")) and flags.any()
        }
        return Released(
            frame=self.record.frame,
            blocks=self.batch.blocks.astype(np.uint32),
            errors=np.nan_to_num(outcome.predicted_error, nan=0.0, posinf=0.0),
            lost_track=outcome.troubles["diverged"].astype(np.uint8),
            noisy=noisy.astype(np.uint8) if (noisy := outcome.troubles["noisy"]).any() else None,
            warnings=further or None,
            error_budget=budget if len(budget) > 1 else None,
            lost=lost,
        )

    def learnt(self) -> Prior:
        """What the next batch starts from."""
        return {**self.batch.learnt(), **self._schedule.learnt()}

    def _next_due(self) -> _DueBlock | None:
        due = self._schedule.next()
        return None if due is None else _DueBlock(*due)

    def _is_due(self, run: Block) -> bool:
        due = self._due
        return bool(due and due.block == run.block and np.array_equal(due.members, run.members))
