"""NumPy's .npy files."""

from contextlib import ExitStack
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from onebit.files.formats.arrays import from_array
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording
from protocol.errors import OnebitError


def load(path: Path) -> np.memmap[Any, Any]:
    """Map a file. Pages are read when touched, and nothing is ever unpickled."""
    try:
        array: np.memmap[Any, Any] = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, SyntaxError, TypeError, OverflowError, TokenError) as error:
        if "Python objects" in str(error):
            raise OnebitError(
                "it holds Python objects, which are never loaded: save numbers"
            ) from None
        raise OnebitError(f"it is cut short or damaged ({error})") from None
    return array


class Mapped:
    """An array on disk, mapped anew for each slice, so that its pages do not stay resident."""

    def __init__(self, path: Path) -> None:
        self._path, first = path, load(path)
        self.shape, self.dtype = first.shape, first.dtype

    def __getitem__(self, where: Any) -> Any:
        return np.array(self.__array__()[where])

    def __array__(self, dtype: object = None, copy: object = None) -> Any:
        if not self._path.exists() or (array := load(self._path)).shape != self.shape:
            raise OnebitError(f"{self._path} changed while it was being read")
        return array


def read(path: Path, reading: InputOptions, stack: ExitStack) -> Recording:
    """A vector is a signal, and a matrix an image unless it is thin or a channel is asked for."""
    array = Mapped(path)
    return from_array(lambda: array, reading.channel, matrices_are_images=True)
