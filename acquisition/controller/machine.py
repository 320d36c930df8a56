"""The controller, as a state machine without I/O.

`request` says what to ask, and `accept` turns the reply into log records. The state changes only
by applying those records, so applying them again from a log restores it exactly.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.controller.schedule import Schedule, schedule_for
from acquisition.estimation.batch import Batch
from acquisition.estimation.blocks import BlockJoiner, rows_done
from acquisition.estimation.outcome import Outcome
from acquisition.estimation.plan import REQUEST_OVERHEAD, Plan
from acquisition.geometry import check_geometry, end_of
from protocol import log_format, messages, records
from protocol.errors import FormatError
from protocol.messages import Ack, Compare, Decisions, Held, Hold, Lost, Reply, Request
from protocol.records import Block, Frames, Record, Released
from reconstruction.arrays import Indices
from reconstruction.estimator import CALIBRATION, Prior

_REQUEST_BYTES = 4 * 2**20


@dataclass
class _PendingBlock:
    """The block being asked for."""

    members: Indices
    block: int
    thresholds: NDArray[Any] | None = None  # as they cross the wire; computed when first needed


class Controller:
    """Runs one acquisition."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.frames = self.length = self.samples = self.decisions = 0  # logged so far
        self.ended = False  # the log is complete
        self.done = False  # and the sensor knows
        self._matrix = plan.header.sensor.open_matrix()
        self._prior: Prior = {}
        self._batch: tuple[Batch, Schedule] | None = None
        self._step: _PendingBlock | None = None
        self._joiner = BlockJoiner()
        self._last = False
        self._welcomed = self._holding = False
        self._version, self._instance = max(messages.VERSIONS), 0
        self._outcome: Outcome | None = None
        self._asked: Request | None = None

    @property
    def predicted_rms(self) -> float | None:
        """The predicted error of a sample in the batch under way."""
        held = self._batch
        if held is None:
            return None
        return float(np.linalg.norm(held[0].predicted_error) / np.sqrt(held[0].samples.sum()))

    def restore(self, logged: Iterable[Record]) -> Iterator[Outcome]:
        """Take up an acquisition from the records of its last batch."""
        for record in logged:
            if isinstance(record, Frames):
                check_geometry(self.plan.header, record)
            yield from self._apply(record)

    def greet(self, hello: messages.Hello) -> None:
        """The sensor said hello: assume nothing about what it holds."""
        self._welcomed = self._holding = self.done = False
        self._version = max(set(hello.versions) & set(messages.VERSIONS))
        self._instance = hello.instance

    def request(self) -> Request:
        """What to ask next."""
        self._asked = self._choose()
        return self._asked

    def _choose(self) -> Request:
        settings = self.plan.header.settings
        if not self._welcomed:
            return messages.Welcome(
                version=self._version,
                method=settings.method,
                batch=settings.batch,
                blocks=settings.stages,
            )
        if self._batch is None and self._holding:
            return messages.Release()
        if self.ended:
            return messages.End(decisions=self.decisions)
        if self._batch is None or self._step is None or not self._holding:
            again = self._batch is not None
            return Hold(frame=self.frames, count=settings.batch, sample=self.length, again=again)
        return self._compare(self._batch[0], self._step)

    def _compare(self, batch: Batch, step: _PendingBlock) -> Compare:
        sensor = self.plan.header.sensor
        if step.thresholds is None:
            dac, thresholds = sensor.datasheet.dac, batch.thresholds(step.members, step.block)
            step.thresholds = thresholds if dac is None else dac.codes(thresholds)
        count, unfinished = len(step.members), self._joiner.unfinished
        room = min(sensor.max_message, _REQUEST_BYTES) - REQUEST_OVERHEAD - 2 * count
        offset = rows_done(unfinished) if unfinished else 0
        return Compare(
            frame=self.frames,
            members=step.members.astype(np.uint16),
            block=step.block,
            row=batch.first_row(step.block) + offset,
            offset=offset,
            thresholds=step.thresholds[
                :, offset : offset + room // (count * step.thresholds.itemsize)
            ],
        )

    def accept(self, reply: Reply) -> Iterator[Record | Outcome]:
        """Take the answer to the last request. Log each record before asking for the next item."""
        for record in self._records_of(self._asked, reply):
            yield record
            yield from self._apply(record)
        if self._batch is not None and self._step is None:
            released = self._release(self._batch[0], lost=False)
            yield released
            yield from self._apply(released)
        if self._batch is None and self._last and not self.ended:
            end = records.End(
                frames=self.frames,
                length=self.length,
                decisions=self.decisions,
                instance=self._instance,
            )
            yield end
            yield from self._apply(end)

    def _records_of(self, request: Request | None, reply: Reply) -> list[Record]:
        batch = self._batch[0] if self._batch else None
        match request, reply:
            case Compare() as asked, Decisions(decisions=decisions) if batch:
                return [
                    Block(
                        frame=asked.frame,
                        members=asked.members,
                        block=asked.block,
                        row=asked.row,
                        offset=asked.offset,
                        total=int(batch.block_size[asked.members[0]]),
                        thresholds=asked.thresholds,
                        decisions=decisions,
                    )
                ]
            case Hold(), Held() as held:
                self._holding = True
                return self._check_same(batch, held) if batch else self._begin(held)
            case Hold(), Lost() if batch:
                return [self._release(batch, lost=True)]
            case messages.Welcome(), Ack():
                self._welcomed = True
            case (messages.Release(), Ack()) | (Compare(), Lost()):
                self._holding = False
            case messages.End(), Ack():
                self.done = True
            case _:
                raise FormatError(
                    f"{type(reply).__name__} does not answer {type(request).__name__}"
                )
        return []

    def _begin(self, held: Held) -> list[Record]:
        if held.last and not len(held.starts) and self.plan.header.sensor.shape is None:
            self._last = True
            return []
        before: list[Record] = []
        learnt = dict(self._prior)
        calibration = learnt.pop(CALIBRATION, None)
        if learnt:
            before.append(records.Prior(frame=self.frames, values=learnt))
        if calibration is not None:
            before.append(records.Calibration(frame=self.frames, values={CALIBRATION: calibration}))
        if held.gap:
            before.append(records.Gap(frame=self.frames))
        frames = Frames(
            frame=self.frames,
            starts=held.starts,
            valid=held.valid,
            over_range=held.over_range,
            last=held.last,
            samples_before=self.samples,
            decisions_before=self.decisions,
            preceded_by=tuple(log_format.name_of(record) for record in before),
        )
        check_geometry(self.plan.header, frames, earliest=self.length)
        return [*before, frames]

    @staticmethod
    def _check_same(batch: Batch, held: Held) -> list[Record]:
        logged = batch.record
        if not (
            np.array_equal(held.starts, logged.starts) and np.array_equal(held.valid, logged.valid)
        ):
            raise FormatError("asked for the same frames again, the sensor held others")
        return []

    def _release(self, batch: Batch, lost: bool) -> Released:
        outcome = self._outcome_of(batch, lost)
        return Released(
            frame=self.frames,
            blocks=batch.blocks.astype(np.uint32),
            errors=np.nan_to_num(outcome.predicted_error, nan=0.0, posinf=0.0),
            lost_track=outcome.troubles["diverged"].astype(np.uint8),
            noisy=noisy.astype(np.uint8) if (noisy := outcome.troubles["noisy"]).any() else None,
            lost=lost,
        )

    def _outcome_of(self, batch: Batch, lost: bool) -> Outcome:
        if self._outcome is None:
            self._outcome = batch.conclude(np.full(len(batch.blocks), lost), self.length or None)
        return self._outcome

    def _apply(self, record: Record) -> Iterator[Outcome]:
        match record:
            case Block() if self._batch:
                self.decisions += record.decisions.size
                if block := self._joiner.add(record):
                    self._batch[0].update(block)
                    self._plan_step(self._batch[1])
                elif record.offset == 0 and not self._is_planned(record):
                    self._step = _PendingBlock(record.members.astype(np.int64), record.block)
            case records.Prior() | records.Calibration():
                self._prior = {**self._prior, **record.values}
            case Frames():
                self.frames, self.samples = record.frame, record.samples_before
                self.decisions, self._last = record.decisions_before, record.last
                batch = Batch(self.plan, self._matrix, record, self._prior)
                self._batch = batch, schedule_for(self.plan, batch, self._prior)
                self._plan_step(self._batch[1])
            case Released() if self._batch:
                yield self._conclude(*self._batch, record.lost)
            case records.End():
                self.frames, self.length, self.decisions = (
                    record.frames,
                    record.length,
                    record.decisions,
                )
                self.ended = True

    def _is_planned(self, run: Block) -> bool:
        """False only for a log begun on another machine, whose rounding chose other frames."""
        step = self._step
        return (
            step is not None
            and step.block == run.block
            and np.array_equal(step.members, run.members)
        )

    def _plan_step(self, schedule: Schedule) -> None:
        due = schedule.next()
        self._step = None if due is None else _PendingBlock(*due)

    def _conclude(self, batch: Batch, schedule: Schedule, lost: bool) -> Outcome:
        record, sensor = batch.record, self.plan.header.sensor
        outcome, self._outcome = self._outcome_of(batch, lost), None
        self._prior = {**batch.learnt(), **schedule.learnt()}
        self.frames += len(record.starts)
        self.samples += int(batch.samples.sum())
        self.length = end_of(record, sensor)
        self._batch, self._step, self._joiner = None, None, BlockJoiner()
        return outcome
