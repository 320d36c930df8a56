"""Read a log record by record, in constant memory, stepping over damage."""

import os
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Self

from protocol import limits, log_format
from protocol.errors import FormatError, LaterVersionError, OnebitError
from protocol.locking import require_posix
from protocol.log_format import CRC, FIRST_KEY, MAGIC, PREAMBLE, PREFIX, Damage
from protocol.records import Converted, DictionaryChunk, End, Frames, Header, Record

_SCAN_BYTES = 2**20


class LogReader:
    """Iterate for the records and the damage. Iterating again picks up what has been appended."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        require_posix()
        self.path = Path(path)
        try:
            self._file = self.path.open("rb")
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise OnebitError(f"cannot read the log {self.path}: {cause}") from None
        self.position = 0  # the end of the last record or damage; beyond it lies a torn tail
        self._batch, self._latest = (
            range(0),
            memoryview(b""),
        )  # the last batch, and record
        self._judged, self._misplaced = 0, set[int]()  # positions
        self._frame = limits.FRAME_SAMPLES  # until the header gives its size

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._file.close()

    @property
    def size(self) -> int:
        """The file's length now."""
        return os.fstat(self._file.fileno()).st_size

    def __iter__(self) -> Iterator[Record | Damage]:
        if self.position == 0 and not self._open():
            return
        while True:
            start = self.position
            body = self._body_at(start)
            if body is _TORN:
                return
            if body is None:
                self.position = self._next_record(start + 1)
                if self.position == self.size and self._torn_but_for_zeros(start):
                    self.position = start  # what a power cut leaves of unsynced records
                    return
                yield Damage(start, self.position)
                continue
            record: Record | Damage | None
            stop = start + PREFIX.size + len(body) + CRC.size
            try:
                record = log_format.decode(body)
            except FormatError as error:
                if isinstance(error, LaterVersionError) or start == len(PREAMBLE):
                    raise FormatError(f"{self.path}, record at byte {start:,}: {error}") from None
                record = Damage(start, stop, str(error))
            if record and not isinstance(record, Damage) and self._is_misplaced(record, body, stop):
                record = Damage(start, stop, "a record is repeated or out of order")
            self.position = stop
            if record is not None:
                yield record

    def _is_misplaced(self, record: Record, body: memoryview, stop: int) -> bool:
        """Whether a sound record repeats an earlier one, or stands too early."""
        if self.position < self._judged:  # it is being read again
            return self.position in self._misplaced
        batch, misplaced = self._batch, body == self._latest and type(record) is not DictionaryChunk
        if isinstance(record, Frames | Converted) and not misplaced:
            skips = record.frame > batch.stop
            following = getattr(self._record_at(stop), "frame", -1) if skips else -1
            misplaced = record.frame < batch.stop or batch.start <= following < record.frame
            count = (
                len(record.starts)
                if isinstance(record, Frames)
                else -(-record.samples // self._frame)
            )
            batch = range(record.frame, record.frame + count)
        elif isinstance(record, End):  # a header after it is another log, which is refused
            misplaced |= not isinstance(self._record_at(stop), Header | None)
        elif isinstance(record, Header):
            batch = range(record.first_frame, record.first_frame)
            self._frame = record.sensor.size
        self._judged = stop
        if misplaced:
            self._misplaced.add(self.position)
        else:
            self._batch, self._latest = batch, body
        return misplaced

    def _record_at(self, start: int) -> Record | None:
        with suppress(FormatError):
            if (body := self._body_at(start)) is not None and body is not _TORN:
                return log_format.decode(body)
        return None

    def _read(self, start: int, count: int) -> bytes:
        try:
            return os.pread(self._file.fileno(), count, start)
        except OSError as error:
            raise OnebitError(f"cannot read the log {self.path}: {error.strerror}") from None

    def _open(self) -> bool:
        preamble = self._read(0, len(PREAMBLE))
        if preamble == PREAMBLE:
            self.position = len(PREAMBLE)
        elif not PREAMBLE.startswith(preamble):
            if not preamble.startswith(MAGIC):
                raise FormatError(f"{self.path} is not a onebit log")
            version = int.from_bytes(preamble[len(MAGIC) :], "little")
            raise FormatError(
                f"{self.path} is a log of format version {version}, and this onebit reads up to "
                f"version {log_format.VERSION}: upgrade it"
            )
        return self.position > 0

    def _body_at(self, start: int, stop: int | None = None) -> memoryview | None:
        """The body of the record here, None if it is damaged, or _TORN if the file ends first."""
        prefix = self._read(start, PREFIX.size)
        stop = self.size if stop is None else stop
        if len(prefix) < PREFIX.size or start + PREFIX.size > stop:
            return _TORN
        length, crc = PREFIX.unpack(prefix)
        if zlib.crc32(prefix[:4]) != crc or length > limits.MESSAGE_BYTES:
            return None
        if start + PREFIX.size + length + CRC.size > stop:
            return _TORN
        data = memoryview(self._read(start + PREFIX.size, length + CRC.size))
        intact = len(data) > length and CRC.pack(zlib.crc32(data[:length])) == data[length:]
        return data[:length] if intact else None

    def _next_record(self, start: int) -> int:
        """Where the next intact record begins, or the end of the file."""
        lead = PREFIX.size + 1  # from a record's start to its first key
        while len(window := self._read(start + lead, _SCAN_BYTES)) >= len(FIRST_KEY):
            found = -1
            while (found := window.find(FIRST_KEY, found + 1)) >= 0:
                if self._body_at(start + found) is not None:
                    return start + found
            start += len(window) - len(FIRST_KEY) + 1
        return self.size

    def _torn_but_for_zeros(self, start: int) -> bool:
        """Whether the record here runs into zeros that last to the end of the file."""
        stop = size = self.size
        while stop > start:
            first = max(start, stop - _SCAN_BYTES)
            stop = first + len(self._read(first, stop - first).rstrip(b"\0"))
            if stop > first:
                break
        return size - stop >= CRC.size and self._body_at(start, stop) is _TORN


_TORN = memoryview(b"torn")
