"""The decoder: estimates from a log alone, and an account of what the log lacks."""

from collections.abc import Callable, Iterable, Iterator

from acquisition.batch import check_geometry
from acquisition.batch_decoder import BatchSolver, Closing, Event, Opening, solve_batches
from acquisition.blocks import BlockJoiner
from acquisition.outcome import Outcome, Tally, end_of
from acquisition.plan import Plan
from acquisition.source import frame_count
from protocol import limits, records
from protocol.errors import FormatError
from protocol.log_reader import Damage
from protocol.records import Block, Frames, Header, Record, Released
from reconstruction import methods
from reconstruction.estimator import Prior

EVERY_FRAME = range(limits.COUNT)


class Decoder:
    """Give it what follows the plan in a log, then `settle`. It solves only `frames`."""

    def __init__(
        self,
        plan: Plan,
        frames: range = EVERY_FRAME,
        skip: Callable[[Frames], bool] = lambda record: False,
    ) -> None:
        self.plan, self.frames, self._skip = plan, frames, skip
        self.tally = Tally()
        self.end: records.End | None = None
        self.complete = True  # nothing that was asked for is damaged, missing or short
        self._next = plan.header.first_frame  # the frame that the next batch should start at
        self._length: int | None = None
        self._before: dict[str, Prior] = {}  # by record type, for the batch at `_before_frame`
        self._before_frame = -1
        self._open: Frames | None = None  # the batch being solved
        self._satisfied = False  # every frame that was asked for has gone by
        self._damage: list[Damage] = []

    def outcomes(
        self, entries: Iterable[Record | Damage], solve: BatchSolver = solve_batches
    ) -> Iterator[Outcome]:
        """Yield each batch as it is finished, and last the one that the log breaks off in."""
        for outcome in solve(self.plan, self._events(entries)):
            self.tally.add(outcome)
            yield outcome

    def settle(self, torn_bytes: int = 0) -> None:
        """Note what the log lacks."""
        asked_for_part = self.frames != EVERY_FRAME
        sensor, notes = self.plan.header.sensor, self.tally.notes
        total = None if sensor.shape is None else frame_count(sensor.shape, sensor.frame)
        stop = self.end.frames if self.end else self._next
        self._mark_missing(stop if self.end and self.end.continued else max(stop, total or 0))
        if self.end is None and not self._satisfied:
            notes.append("the log is unfinished: it has no end record")
        elif self.end and torn_bytes and not asked_for_part:
            notes.append(f"{torn_bytes:,} stray bytes follow the log's end")
        hurt = bool({"missing", "short"} & self.tally.troubles.keys())
        if self._damage and (hurt or not asked_for_part):
            first = self._damage[0]
            lost = sum(damage.stop - damage.start for damage in self._damage)
            notes.append(
                f"the log is damaged: {lost:,} bytes, from byte {first.start:,} ({first.cause})"
            )
        self.complete = not (hurt or notes)

    def _events(self, entries: Iterable[Record | Damage]) -> Iterator[Event]:
        joiner = BlockJoiner()
        for entry in entries:
            match entry:
                case Damage():
                    self._damage.append(entry)
                case _ if self.end is not None:
                    raise FormatError("the log goes on after its end: were two logs joined?")
                case Block() if self._open and entry.frame == self._open.frame:
                    if block := joiner.add(entry):
                        yield block
                case records.Prior() | records.Calibration():
                    if entry.frame != self._before_frame:
                        self._before, self._before_frame = {}, entry.frame
                    self._before[type(entry).__name__.lower()] = entry.values
                case Frames():
                    yield from self._close(None)
                    yield from self._begin(entry)
                    joiner = BlockJoiner()
                case Released() if self._open and entry.frame == self._open.frame:
                    yield from self._close(entry)
                case records.End():
                    self.end = entry
                case Header():
                    raise FormatError("the log has a second header: were two logs joined?")
            if self._open is None and self._next >= self.frames.stop:
                self._satisfied = True
                return
        yield from self._close(None)

    def _begin(self, record: Frames) -> Iterator[Opening]:
        if record.frame < self._next:
            raise FormatError(f"frame {record.frame} is in the log twice")
        after = self._length if record.frame == self._next else None
        self._mark_missing(record.frame)
        self._next, self._length = record.frame + len(record.starts), None
        wanted = self._asked_for(record.frame, self._next)
        if wanted and not self._skip(record):
            before = self._before if self._before_frame == record.frame else {}
            degraded = bool({"prior", "calibration"} & set(record.preceded_by) - before.keys())
            if self.plan.method is not methods.METHODS.get(self.plan.header.settings.method):
                before = {}  # what one method learnt means nothing to another
            prior = {key: value for values in before.values() for key, value in values.items()}
            check_geometry(self.plan.header, record)
            self._open = record
            yield Opening(record, wanted, prior, degraded, after)

    def _close(self, released: Released | None) -> Iterator[Closing]:
        if self._open is not None:
            self._length, self._open = end_of(self._open, self.plan.header.sensor), None
            yield Closing(released)

    def _asked_for(self, start: int, stop: int) -> range:
        return range(max(start, self.frames.start), min(stop, self.frames.stop))

    def _mark_missing(self, stop: int) -> None:
        self.tally.mark("missing", self._asked_for(self._next, stop))
