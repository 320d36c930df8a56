"""`Signal`, and `read_signal`."""

import os
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acquisition.options import number
from acquisition.sensor.source import Samples, check_finite
from onebit.files.opening import open_signal
from onebit.files.reading import InputOptions
from protocol import limits
from protocol.errors import OnebitError


@dataclass(frozen=True, eq=False)
class Signal:
    """One channel of a recording, or an image."""

    samples: Samples
    rate: float | None = None  # in Hz
    unit: str = ""

    def __post_init__(self) -> None:
        if self.rate is not None:
            rate = number("rate", self.rate, float, limits.SMALLEST, limits.LARGEST)
            object.__setattr__(self, "rate", rate)


def read_signal(
    path: str | os.PathLike[str],
    channel: int | str | None = None,
    *,
    rate: float | None = None,
    decimal: str | None = None,
) -> Signal:
    """Read a file, or the example `ecg` or `phantom`.

    `channel` is a name, or a number from 0. By default the first channel is taken. `rate` replaces
    the file's, and `decimal`, "point" or "comma", settles text that could have either.
    """
    with open_signal(path, InputOptions(channel=channel, rate=rate, decimal=decimal)) as recording:
        samples = recording.read(0, recording.shape[0])
    try:
        check_finite(samples, 0)
    except OnebitError as error:
        raise OnebitError(f"{path}: {error}") from None
    return Signal(samples, recording.rate, recording.unit)


def as_samples(signal: object) -> NDArray[np.float64]:
    """Check an array that a user passed. Its type is kept, so that a long one is not copied."""
    if isinstance(signal, str | os.PathLike):
        raise OnebitError(f"the signal must be an array: use onebit.read_signal({str(signal)!r})")
    if np.ma.is_masked(signal):
        raise OnebitError("the signal has masked samples: fill them first")
    try:
        array = np.atleast_1d(np.asarray(signal))
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        what = (
            "complex: acquire its real and imaginary parts apart"
            if array.dtype.kind == "c"
            else "not an array of numbers"
        )
        raise OnebitError(f"the signal is {what}")
    if array.size == 0:
        raise OnebitError("the signal is empty")
    if array.ndim > 2:
        raise OnebitError(f"the signal has shape {array.shape}: give one channel, 1-D or 2-D")
    return array
