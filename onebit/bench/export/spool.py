"""An array that grows on disk, so that an export of any size takes the same memory."""

import tempfile
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

_CHUNK = 2**15  # entries


class Spool:
    """Its type and width are those of its first part."""

    def __init__(self, first: NDArray[Any]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  `close` does it
        self.dtype, self.shape = first.dtype, (0, *first.shape[1:])
        self.add(first)

    def add(self, part: NDArray[Any]) -> None:
        """Append some rows."""
        self._file.write(part.astype(self.dtype).tobytes())
        self.shape = (self.shape[0] + len(part), *self.shape[1:])

    def chunks(self) -> Iterator[NDArray[Any]]:
        """All the rows, some at a time."""
        width = prod(self.shape[1:])
        self._file.seek(0)
        while data := self._file.read(max(1, _CHUNK // width) * width * self.dtype.itemsize):
            yield np.frombuffer(data, self.dtype).reshape(-1, *self.shape[1:])

    def array(self) -> NDArray[Any]:
        """Mapped, which outlasts `close`. A change to it stays in memory."""
        self._file.flush()
        return np.asarray(np.memmap(self._file, self.dtype, "c", shape=self.shape))

    def close(self) -> None:
        """Give up the file."""
        self._file.close()
