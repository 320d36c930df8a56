"""Read a log while a controller writes it, across restarts and from part to part."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from acquisition.log import names
from acquisition.log.reading import read_header
from protocol import records
from protocol.errors import AcquisitionError, FormatError
from protocol.log_format import Damage
from protocol.log_reader import LogReader
from protocol.records import End, Frames, Header, Record

_POLL_SECONDS = 0.05
_QUIET_SECONDS = 2.0


class Follower:
    """Waits for more, until nothing has come for `patience` seconds."""

    def __init__(self, patience: float, notify: Callable[[str], None] = lambda text: None) -> None:
        self._patience, self._notify = patience, notify
        self._since, self._said, self._stopped = time.monotonic(), False, False

    def stop(self) -> bool:
        """End `entries` where it is. True, since that always leaves something to give."""
        self._stopped = True
        return True

    def await_log(self, path: Path) -> None:
        """Return once the log exists and has begun its first batch."""
        while not _has_begun(path):
            if not self._wait(f"{path} to begin"):
                raise AcquisitionError(
                    f"timed out after {self._patience:g} s: {path} has not begun"
                )

    def entries(self, reader: LogReader, header: Header) -> Iterator[Record | Damage]:
        """The rest of the acquisition, as if it were one file."""
        log, part = names.first_part(reader.path, header.part), header.part
        with ExitStack() as later:
            while True:
                settled, waiting, end = reader.position, [], None
                for entry in reader:
                    if isinstance(entry, End) and entry.continued:
                        end = entry
                    elif isinstance(entry, records.BEFORE_FRAMES):
                        waiting.append(entry)
                    elif not isinstance(entry, records.DictionaryChunk):
                        yield from waiting
                        yield entry
                        if isinstance(entry, End) or self._stopped:
                            return
                        settled, waiting = reader.position, []
                        self._since, self._said = time.monotonic(), False
                reader.position = settled
                if end and _has_begun(path := names.part_path(log, part + 1)):
                    later.close()
                    reader, part = later.enter_context(LogReader(path)), part + 1
                    next_one = read_header(reader)
                    if (
                        replace(header, part=next_one.part, first_frame=next_one.first_frame)
                        != next_one
                    ):
                        raise FormatError(f"{path} is part of another acquisition")
                elif not self._wait(f"{reader.path} to grow"):
                    yield from filter(None, [end])
                    return

    def _wait(self, what: str) -> bool:
        waited = time.monotonic() - self._since
        if waited > _QUIET_SECONDS and not self._said:
            self._notify(f"waiting for {what}")
            self._said = True
        time.sleep(min(_POLL_SECONDS, self._patience))
        return waited < self._patience and not self._stopped


def _has_begun(path: Path) -> bool:
    if not path.exists():
        return False
    with LogReader(path) as reader:
        return any(isinstance(entry, Frames | records.Converted | End | Damage) for entry in reader)
