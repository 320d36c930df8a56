"""`Signal`, and `read_signal`."""

import logging
import os
from dataclasses import dataclass

from acquisition.options import number
from acquisition.sensor.source import Samples, check_finite
from onebit.feedback.monitoring import Notify, ignore
from onebit.feedback.text import printable
from onebit.files.opening import announce, open_signal
from onebit.files.reading import InputOptions
from protocol import limits
from protocol.errors import OnebitError


@dataclass(frozen=True, eq=False)
class Signal:
    """One channel of a recording, or an image."""

    samples: Samples
    rate: float | None = None  # in Hz
    unit: str = ""
    notices: tuple[str, ...] = ()  # what `read_signal` chose or passed over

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
    radix: str | int | None = None,
    signed: bool | None = None,
) -> Signal:
    """Read one channel of a recording, or an image.

    Parameters
    ----------
    path : path
        A file, or the example "ecg" or "phantom".
    channel : str or int, optional
        A name, or a number from 0. By default the first that is no counter, flag or time.
    rate : float, optional
        Samples per second, in place of the file's.
    decimal : str, optional
        "point" or "comma", for text that could have either.
    radix : str, optional
        "hex", "binary" or "decimal", for codes in text that does not say.
    signed : bool, optional
        Whether codes are in two's complement. If it is not given, codes that wrap are refused.

    Returns
    -------
    Signal
        Its `notices` name whatever was guessed or passed over. The logger "onebit" gets them too.

    Examples
    --------
    >>> onebit.read_signal("ecg").samples[:3]
    array([-86., -87., -87.])
    """
    reading = InputOptions(channel=channel, rate=rate, decimal=decimal, radix=radix, signed=signed)
    signal = read_all(path, reading)
    for text in signal.notices:
        logging.getLogger("onebit").warning("%s: %s", os.fspath(path), printable(text))
    return signal


def read_all(
    path: str | os.PathLike[str], reading: InputOptions, notify: Notify = ignore
) -> Signal:
    """A whole file, with every sample checked."""
    with open_signal(path, reading) as recording:
        announce(str(path), recording, notify)
        samples = recording.read(0, recording.shape[0])
    try:
        check_finite(samples, 0)
    except OnebitError as error:
        raise OnebitError(f"{path}: {error}") from None
    return Signal(samples, recording.rate, recording.unit, tuple(recording.notices))
