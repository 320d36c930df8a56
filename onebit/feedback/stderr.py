"""A standard error that never stops the work: what cannot be written is dropped."""

import io
import os
import queue
import sys
import threading
from contextlib import suppress

_MOST_WAITING = 1000  # pieces of text
_PATIENCE_SECONDS = 0.5


def never_block_on_stderr() -> None:
    """Replace `sys.stderr`, for the rest of this process."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)  # it was closed, and a log must not take its number
    os.close(descriptor)
    encoding = sys.stderr.encoding if sys.stderr else "utf-8"
    sys.stderr = io.TextIOWrapper(_Writer(), encoding, "backslashreplace", line_buffering=True)


class _Writer(io.RawIOBase):
    """A thread does the writing. Callers wait for it only as long as it keeps up."""

    name = "<stderr>"

    def __init__(self) -> None:
        self._waiting: queue.SimpleQueue[tuple[bytes, threading.Event]] = queue.SimpleQueue()
        self._stuck = False
        threading.Thread(target=self._work, name=self.name, daemon=True).start()

    def write(self, data: bytes) -> int:  # type: ignore[override]
        if self._waiting.qsize() < _MOST_WAITING:
            self._waiting.put((bytes(data), written := threading.Event()))
            self._stuck = self._stuck or not written.wait(_PATIENCE_SECONDS)
        return len(data)

    def _work(self) -> None:
        while True:
            data, written = self._waiting.get()
            with suppress(OSError):
                while data:
                    data = data[os.write(2, data) :]
            self._stuck = False
            written.set()

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return 2

    def isatty(self) -> bool:
        return os.isatty(2)
