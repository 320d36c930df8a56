"""NumPy's .npy files."""

import os
from contextlib import ExitStack
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from acquisition.source import Samples
from onebit.files.recording import Channel, Recording, numbered, pick_channel
from protocol.errors import OnebitError

_MOST_CHANNELS, _ELONGATION = 8, 16


def load(path: Path) -> np.memmap[Any, Any]:
    """Map a file of real numbers. Pages are read when touched, and nothing is ever unpickled."""
    try:
        array: np.memmap[Any, Any] = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, SyntaxError, TypeError, OverflowError, TokenError) as error:
        if "Python objects" in str(error):
            raise OnebitError(
                "it holds Python objects, which are never loaded: save numbers"
            ) from None
        raise OnebitError(f"it is cut short or damaged ({error})") from None
    if array.dtype.kind not in "biuf":
        raise OnebitError(f"it holds values of type {array.dtype}, not real numbers")
    return array


def read(path: Path, channel: Channel, stack: ExitStack) -> Recording:
    """A vector is a signal. A matrix is an image, unless it is thin or a channel is asked for."""
    shape = tuple(side for side in load(path).shape if side != 1) or (1,)
    if len(shape) > 2:
        raise OnebitError(f"it has shape {shape}: save one channel, 1-D or 2-D")
    narrow, long = min(shape), max(shape)
    thin = narrow <= _MOST_CHANNELS and long >= _ELONGATION * narrow
    has_channels = len(shape) == 2 and (thin or channel is not None)
    names = numbered(narrow if has_channels else 1)
    index = pick_channel(names, channel) if prod(shape) else 0
    length = os.path.getsize(path)

    def slice_of(start: int, stop: int) -> Samples:
        if not path.exists() or os.path.getsize(path) < length:
            raise OnebitError(f"{path} changed while it was being read")
        array = load(path).squeeze()  # mapped anew, so that pages once read do not stay resident
        if has_channels:
            array = array[:, index] if shape[1] == narrow else array[index]
        return np.array(np.atleast_1d(array)[start:stop], float)

    return Recording((long,) if has_channels else shape, slice_of, channels=names, channel=index)
