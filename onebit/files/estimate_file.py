"""An estimate written to a .npy file as its frames finish. The file is valid after each batch."""

import os
import zlib
from math import prod
from pathlib import Path

import numpy as np

from acquisition.estimation.outcome import Outcome
from acquisition.geometry import end_of
from acquisition.sensor.source import Samples
from onebit.result import Extent
from protocol.errors import AcquisitionError, OnebitError
from protocol.log_writer import LogWriteError
from protocol.records import Frames, Header

_HEADER_BYTES = 128  # fixed, so that the shape can grow in place
_BLANKS = np.full(2**16, np.nan, "<f8")


class EstimateFile:
    """Samples that have not come are NaN."""

    def __init__(
        self, path: Path, header: Header, *, from_start: bool = True, keep: bool = False
    ) -> None:
        self.path, self.extent = path, Extent(header, from_start)
        try:
            self._descriptor = os.open(
                path, os.O_RDWR | os.O_CREAT | (0 if keep else os.O_TRUNC), 0o666
            )
        except OSError as error:
            raise self._failure(error) from None
        self._size = max(0, os.fstat(self._descriptor).st_size - _HEADER_BYTES) // 8
        self.extent.stop = self.extent.covered = self._size
        self.settle(to_end=False)

    @classmethod
    def for_log(cls, path: Path, header: Header) -> "EstimateFile":
        """The estimate of one acquisition, kept across restarts.

        A hidden file beside it says whose it is, so that another's estimate is never taken up and
        a user's own file is never replaced.
        """
        label = path.with_name(f".{path.name}.owner")
        owner = f"{header.time!r} {zlib.crc32(repr(header.sensor).encode())}"
        try:
            if path.exists() and not label.exists():
                raise OnebitError(
                    f"`out` would replace {path}, which is no estimate of a controller's"
                )
            if not label.exists() or label.read_text(errors="replace") != owner:
                path.unlink(missing_ok=True)
                label.write_text(owner)
        except OSError as error:
            raise AcquisitionError(f"cannot write the estimate {path}: {error.strerror}") from None
        return cls(path, header, keep=True)

    def put(self, outcome: Outcome) -> None:
        """Write a batch."""
        for start, values in outcome.runs():
            place = self.extent.cover(start, len(values))
            self._fill(place)
            self._write(place, values)
        self.settle(to_end=False)

    def has(self, record: Frames) -> bool:
        """Whether a batch was written: its first and last samples are there."""
        places = (int(record.starts[0]), end_of(record, self.extent.header.sensor) - 1)
        cells = b"".join(os.pread(self._descriptor, 8, _HEADER_BYTES + 8 * p) for p in places)
        return len(cells) == 16 and not np.isnan(np.frombuffer(cells, "<f8")).any()

    def settle(self, to_end: bool) -> None:
        """Bring the file's header up to date."""
        shape = self.extent.shape(to_end)
        self._fill(prod(shape))
        text = repr({"descr": "<f8", "fortran_order": False, "shape": shape})
        header = b"\x93NUMPY\x01\x00" + (_HEADER_BYTES - 10).to_bytes(2, "little") + text.encode()
        self._store(0, header.ljust(_HEADER_BYTES - 1) + b"\n")

    def close(self) -> None:
        """Close the file."""
        os.close(self._descriptor)

    def _fill(self, stop: int) -> None:
        while self._size < stop:
            self._write(self._size, _BLANKS[: stop - self._size])

    def _write(self, place: int, values: Samples) -> None:
        self._store(_HEADER_BYTES + 8 * place, values.astype("<f8").tobytes())
        self._size = max(self._size, place + len(values))

    def _store(self, offset: int, data: bytes) -> None:
        try:
            while data:
                written = os.pwrite(self._descriptor, data, offset)
                offset, data = offset + written, data[written:]
        except OSError as error:
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> AcquisitionError:
        return LogWriteError(f"cannot write the estimate {self.path}: {error.strerror}")
