"""Append to a log, as its only writer."""

import errno
import os
import threading
from contextlib import suppress
from pathlib import Path

from protocol import log_format
from protocol.errors import AcquisitionError, OnebitError
from protocol.locking import require_posix, try_lock
from protocol.records import Record

SYNC_SECONDS = 0.5


class LogInUseError(OnebitError):
    """Another process is writing this log."""


class LogWriteError(AcquisitionError):
    """The disk took no more. Every record before this one is intact."""


def _sync(descriptor: int) -> None:
    """On macOS, fsync leaves the data in the drive's cache, and only F_FULLFSYNC does not."""
    fcntl = require_posix()
    with suppress(AttributeError, OSError):  # another system, or a file system without it
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        return
    os.fsync(descriptor)


class LogWriter:
    """Each record is with the operating system when `append` returns, and on disk soon after."""

    def __init__(self, path: Path, *, must_be_new: bool) -> None:
        require_posix()
        self.path = path
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | (os.O_EXCL if must_be_new else 0)
        try:
            self._descriptor = os.open(path, flags, 0o666)
        except FileExistsError:
            raise OnebitError(
                f"{path} exists, and a log is never overwritten: pick another name"
            ) from None
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise self._failure(error) from None
            raise OnebitError(f"cannot write the log {path}: {error.strerror}") from None
        if not try_lock(self._descriptor):
            os.close(self._descriptor)
            raise LogInUseError(f"another controller is writing {path}")
        self.size = os.fstat(self._descriptor).st_size
        self._closed = threading.Event()
        self._sync_error: OSError | None = None
        self._syncer = threading.Thread(target=self._keep_syncing, daemon=True)
        self._syncer.start()

    def cut(self, size: int) -> None:
        """Drop a torn tail."""
        if size < self.size:
            os.ftruncate(self._descriptor, size)
            self.size = size

    def append(self, record: Record) -> None:
        """Write one whole record, or none of it."""
        data = log_format.encode(record)
        rest = memoryview(data if self.size else log_format.PREAMBLE + data)
        length = len(rest)
        try:
            if self._sync_error:
                raise self._sync_error
            while rest:
                rest = rest[os.write(self._descriptor, rest) :]
        except OSError as error:
            with suppress(OSError):
                os.ftruncate(self._descriptor, self.size)
            raise self._failure(error) from None
        self.size += length

    def sync(self) -> None:
        """Return once everything so far is on disk."""
        try:
            _sync(self._descriptor)
        except OSError as error:
            raise self._failure(error) from None

    def close(self) -> None:
        """Sync, and let another writer in."""
        if not self._closed.is_set():
            self._closed.set()
            self._syncer.join()
            os.close(self._descriptor)

    def _failure(self, error: OSError) -> LogWriteError:
        return LogWriteError(
            f"cannot write the log {self.path}: {error.strerror}. "
            "It is intact, and a controller takes it up when there is room"
        )

    def _keep_syncing(self) -> None:
        with suppress(OSError):  # the new file's name is in its folder, which not all can sync
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                _sync(folder)
            finally:
                os.close(folder)
        synced, closing = 0, False
        while not closing:
            closing = self._closed.wait(SYNC_SECONDS)
            if (size := self.size) != synced:
                try:
                    _sync(self._descriptor)
                except OSError as error:
                    self._sync_error = error
                synced = size
