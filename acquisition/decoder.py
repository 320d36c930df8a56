"""The decoder: estimates from a log alone, and an account of what the log lacks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from acquisition.batch import Batch
from acquisition.blocks import BlockJoiner
from acquisition.outcome import Outcome, Tally, end_of
from acquisition.plan import Plan, digest_of
from acquisition.source import frame_count
from protocol import limits, records
from protocol.errors import FormatError, OnebitError
from protocol.log_reader import Damage, LogReader
from protocol.records import OWN_DICTIONARY, Block, Frames, Header, Record, Released
from reconstruction import dictionaries, methods
from reconstruction.arrays import Flags
from reconstruction.estimator import Prior

EVERY_FRAME = range(limits.COUNT)


def read_header(reader: LogReader) -> Header:
    """The first record of a log."""
    first = next(iter(reader), None)
    if first is None:
        state = "is empty" if reader.size == 0 else "ends before its header does"
        raise FormatError(f"{reader.path} {state}, so it is no log that can be read")
    if not isinstance(first, Header):
        raise FormatError(f"the header of {reader.path} is damaged, so nothing in it can be read")
    return first


def read_plan(reader: LogReader, method: object = None) -> Plan:
    """The plan at the head of a log, with `method` in place of the logged one if given."""
    header = read_header(reader)
    settings, n = header.settings, header.sensor.size
    chosen = methods.find(settings.method if method is None else method)
    if method not in (None, settings.method):
        if chosen.decodes is not None and settings.method not in chosen.decodes:
            raise OnebitError(
                f"{method} cannot decode a {settings.method} log, since it relies on thresholds "
                f"of its own kind: use {methods.able_to_decode(settings.method)}"
            )
        parameters = chosen.parameters(n, settings.block_size)
        header = replace(header, settings=replace(settings, parameters=parameters))
    own = None
    if settings.dictionary == OWN_DICTIONARY:
        chunks, needed = [], n * (settings.dictionary_atoms or 0)
        while needed > 0 and isinstance(chunk := next(iter(reader), None), records.DictionaryChunk):
            chunks.append(chunk.values)
            needed -= len(chunk.values)
        own = None if needed else dictionaries.from_matrix(np.concatenate(chunks).reshape(n, -1))
        if own is None or digest_of(own) != settings.dictionary_digest:
            raise FormatError(f"the dictionary in {reader.path} is cut short or damaged")
    return Plan(header, chosen, own)


class Decoder:
    """Feed it what follows the plan in a log, then `finish`. It solves only `frames`."""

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
        self._matrix = plan.header.sensor.open_matrix()
        self._next = plan.header.first_frame  # the frame that the next batch should start at
        self._length: int | None = None
        self._before: dict[str, Prior] = {}  # by record type, for the batch at `_before_frame`
        self._before_frame = -1
        self._batch: Batch | None = None
        self._wanted: Flags = np.zeros(0, bool)
        self._degraded = False
        self._joiner = BlockJoiner()
        self._damage: list[Damage] = []

    @property
    def satisfied(self) -> bool:
        """Whether every frame that was asked for has gone by."""
        return self._batch is None and self._next >= self.frames.stop

    def feed(self, entries: Iterable[Record | Damage]) -> Iterator[Outcome]:
        """Yield each batch as it is finished."""
        for entry in entries:
            batch = self._batch
            match entry:
                case Damage():
                    self._damage.append(entry)
                case _ if self.end is not None:
                    raise FormatError("the log goes on after its end: were two logs joined?")
                case Block() if batch and entry.frame == batch.record.frame:
                    if block := self._joiner.add(entry):
                        batch.update(block, self._wanted)
                case records.Prior() | records.Calibration():
                    if entry.frame != self._before_frame:
                        self._before, self._before_frame = {}, entry.frame
                    self._before[type(entry).__name__.lower()] = entry.values
                case Frames():
                    yield from self._close(None)
                    self._open(entry)
                case Released() if batch and entry.frame == batch.record.frame:
                    yield from self._close(entry)
                case records.End():
                    self.end = entry
                case Header():
                    raise FormatError("the log has a second header: were two logs joined?")
            if self.satisfied:
                return

    def finish(self, torn_bytes: int = 0) -> Iterator[Outcome]:
        """Yield the batch that the log breaks off in, and settle the account."""
        asked_for_part = self.frames != EVERY_FRAME
        satisfied = self.satisfied
        yield from self._close(None)
        sensor, notes = self.plan.header.sensor, self.tally.notes
        total = None if sensor.shape is None else frame_count(sensor.shape, sensor.frame)
        stop = self.end.frames if self.end else self._next
        self._mark_missing(stop if self.end and self.end.continued else max(stop, total or 0))
        if self.end is None and not satisfied:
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

    def _open(self, record: Frames) -> None:
        if record.frame < self._next:
            raise FormatError(f"frame {record.frame} is in the log twice")
        if record.frame > self._next:
            self._length = None
        self._mark_missing(record.frame)
        self._next = record.frame + len(record.starts)
        indices = record.frame + np.arange(len(record.starts))
        self._wanted = (indices >= self.frames.start) & (indices < self.frames.stop)
        if self._wanted.any() and not self._skip(record):
            before = self._before if self._before_frame == record.frame else {}
            self._degraded = bool(
                {"prior", "calibration"} & set(record.preceded_by) - before.keys()
            )
            if self.plan.method is not methods.METHODS.get(self.plan.header.settings.method):
                before = {}  # what one method learnt means nothing to another
            prior = {key: value for values in before.values() for key, value in values.items()}
            self._batch = Batch(self.plan, self._matrix, record, prior)
            self._joiner = BlockJoiner()
        else:
            self._length = None

    def _mark_missing(self, stop: int) -> None:
        self.tally.mark(
            "missing", range(max(self._next, self.frames.start), min(stop, self.frames.stop))
        )

    def _close(self, released: Released | None) -> Iterator[Outcome]:
        batch, self._batch = self._batch, None
        if batch is None:
            return
        if released is None:
            short = ~batch.exhausted & ((batch.blocks != batch.stages) | self.plan.shares_budget)
        elif len(released.blocks) != len(batch.blocks):
            raise FormatError(f"the batch at frame {released.frame} ends with another frame count")
        else:
            short = (batch.blocks != released.blocks) | released.lost
        outcome = batch.conclude(short | self._degraded, self._length)
        self._length = end_of(batch.record, self.plan.header.sensor)
        if not self._wanted.all():
            outcome = outcome.only(self.frames)
        self.tally.add(outcome)
        yield outcome
