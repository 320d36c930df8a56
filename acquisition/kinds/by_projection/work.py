"""The controller's work under a projection method: batch after batch, block by block."""

from collections.abc import Iterator

from acquisition.estimation.outcome import Outcome, rms_error
from acquisition.geometry import check_geometry, end_of
from acquisition.kinds.by_projection.open_batch import OpenBatch
from acquisition.kinds.by_projection.setup import Projections
from acquisition.planning.phases import PROJECTIONS, LogState, Phase
from acquisition.planning.work import Work
from protocol import log_format, messages, records
from protocol.messages import Decisions, Held, Hold, Lost, Reply, Request
from protocol.records import Block, Frames, Record, Released
from reconstruction.estimator import CALIBRATION, Prior


class ProjectionWork(Work):
    def __init__(self, plan: Projections) -> None:
        super().__init__(PROJECTIONS)
        self.plan, self._matrix = plan, plan.header.sensor.open_matrix()
        self._prior: Prior = {}
        self._open: OpenBatch | None = None

    @property
    def predicted_rms(self) -> float | None:
        """The predicted error per sample in the batch under way."""
        batch = self._open.batch if self._open else None
        return None if batch is None else rms_error(batch.predicted_error, batch.samples)

    def request(self, phase: Phase) -> Request:
        if phase is Phase.RELEASE:
            return messages.Release()
        if phase is Phase.COMPARE and self._open:
            return self._open.compare()
        settings = self.plan.header.settings
        return Hold(
            frame=self.frames,
            count=settings.batch,
            sample=self.length,
            again=phase is Phase.HOLD_AGAIN,
            partial=settings.short_batches,
        )

    def records_of(self, reply: Reply, phase: Phase) -> Iterator[Record]:
        match reply:
            case Decisions() if self._open:
                yield self._open.block_record(reply)
            case Held() if self._open:
                self._open.check_same(reply)
            case Held():
                yield from self._begin(reply)
            case Lost() if self._open and phase is Phase.HOLD_AGAIN:
                yield self._open.released_record(lost=True)
        if self._open and self._open.finished:
            yield self._open.released_record(lost=False)

    def _begin(self, held: Held) -> list[Record]:
        if held.last and not len(held.starts) and self.plan.header.sensor.shape is None:
            self.signal_ended, self.length = True, max(self.length, held.length or 0)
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

    def apply(self, record: Record) -> Iterator[Outcome]:
        match record:
            case Block() if self._open:
                self.decisions += record.decisions.size
                self._open.apply(record)
            case records.Prior() | records.Calibration():
                self._prior = {**self._prior, **record.values}
            case Frames():
                check_geometry(self.plan.header, record)
                self.frames, self.samples = record.frame, record.samples_before
                self.decisions, self.signal_ended = record.decisions_before, record.last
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
