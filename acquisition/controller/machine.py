"""The controller, as a state machine without I/O. `phases` has its table of transitions.

`request` says what to ask, and `accept` turns the reply into log records. Apart from the phase, the
state changes only by applying those records, so applying them again from a log restores it exactly.
"""

from collections.abc import Iterable, Iterator

from acquisition.controller.open_batch import OpenBatch
from acquisition.controller.phases import TRANSITIONS, LogState, Phase
from acquisition.estimation.outcome import Outcome, rms_error
from acquisition.estimation.plan import Plan
from acquisition.geometry import check_geometry, end_of
from protocol import log_format, messages, records
from protocol.errors import FormatError
from protocol.messages import Decisions, Held, Hold, Lost, Reply, Request
from protocol.records import Block, Frames, Record, Released
from reconstruction.estimator import CALIBRATION, Prior


class Controller:
    """Runs one acquisition."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.phase, self.log_state = Phase.WELCOME, LogState.BETWEEN_BATCHES
        self.frames = self.length = self.samples = self.decisions = 0  # logged so far
        self._matrix = plan.header.sensor.open_matrix()
        self._prior: Prior = {}
        self._open: OpenBatch | None = None
        self._signal_ended = False
        self._version, self._instance = max(messages.VERSIONS), 0

    @property
    def done(self) -> bool:
        """Whether the log is complete, and the sensor knows it."""
        return self.phase is Phase.DONE

    @property
    def predicted_rms(self) -> float | None:
        """The predicted error per sample in the batch under way."""
        batch = self._open.batch if self._open else None
        return None if batch is None else rms_error(batch.predicted_error, batch.samples)

    def restore(self, logged: Iterable[Record]) -> Iterator[Outcome]:
        """Take up an acquisition from the records of its last batch."""
        for record in logged:
            if isinstance(record, Frames):
                check_geometry(self.plan.header, record)
            yield from self._apply(record)

    def greet(self, hello: messages.Hello) -> None:
        """The sensor said hello: assume nothing about what it holds."""
        self.phase = Phase.WELCOME
        self._version = max(set(hello.versions) & set(messages.VERSIONS))
        self._instance = hello.instance

    def request(self) -> Request:
        """What to ask in this phase."""
        settings = self.plan.header.settings
        match self.phase:
            case Phase.WELCOME:
                return messages.Welcome(
                    version=self._version,
                    method=settings.method,
                    batch=settings.batch,
                    blocks=settings.stages,
                )
            case Phase.HOLD | Phase.HOLD_AGAIN:
                again = self.phase is Phase.HOLD_AGAIN
                return Hold(
                    frame=self.frames,
                    count=settings.batch,
                    sample=self.length,
                    again=again,
                    partial=settings.short_batches,
                )
            case Phase.COMPARE if self._open:
                return self._open.compare()
            case Phase.RELEASE:
                return messages.Release()
        return messages.End(decisions=self.decisions)

    def accept(self, reply: Reply) -> Iterator[Record | Outcome]:
        """Take the answer to the request. Log each record before asking for the next item."""
        if (row := TRANSITIONS.get((self.phase, type(reply)))) is None:
            raise FormatError(f"{type(reply).__name__} does not answer {self.phase.name.lower()}")
        for record in self._records_of(reply):
            yield record
            yield from self._apply(record)
        following = row[self.log_state.value]
        assert following is not None
        self.phase = following

    def _records_of(self, reply: Reply) -> Iterator[Record]:
        """The reply's records, then any that end a batch or the log. Each is applied in turn."""
        match reply:
            case Decisions() if self._open:
                yield self._open.block_record(reply)
            case Held() if self._open:
                self._open.check_same(reply)
            case Held():
                yield from self._begin(reply)
            case Lost() if self._open and self.phase is Phase.HOLD_AGAIN:
                yield self._open.released_record(lost=True)
        if self._open and self._open.finished:
            yield self._open.released_record(lost=False)
        if self._signal_ended and self.log_state is LogState.BETWEEN_BATCHES:
            yield records.End(
                frames=self.frames,
                length=self.length,
                decisions=self.decisions,
                instance=self._instance,
            )

    def _begin(self, held: Held) -> list[Record]:
        if held.last and not len(held.starts) and self.plan.header.sensor.shape is None:
            self._signal_ended = True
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

    def _apply(self, record: Record) -> Iterator[Outcome]:
        match record:
            case Block() if self._open:
                self.decisions += record.decisions.size
                self._open.apply(record)
            case records.Prior() | records.Calibration():
                self._prior = {**self._prior, **record.values}
            case Frames():
                self.frames, self.samples = record.frame, record.samples_before
                self.decisions, self._signal_ended = record.decisions_before, record.last
                after = self.length or None
                self._open = OpenBatch(self.plan, self._matrix, record, self._prior, after)
                self.log_state = LogState.IN_BATCH
            case Released() if self._open:
                outcome, self._prior = self._open.outcome(record.lost), self._open.learnt()
                self.frames += len(outcome.record.starts)
                self.samples += outcome.record.samples
                self.length = end_of(outcome.record, self.plan.header.sensor)
                self._open, self.log_state = None, LogState.BETWEEN_BATCHES
                yield outcome
            case records.End():
                self.frames, self.length = record.frames, record.length
                self.decisions, self.log_state = record.decisions, LogState.COMPLETE
