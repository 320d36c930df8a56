"""`read_conversions`: what a converter gave for each sample."""

import os
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acquisition.options import number
from acquisition.sensor.source import Samples, chunks
from onebit.bench.captures.capture import Capture
from onebit.bench.captures.columns import NoDecisionsError
from onebit.bench.captures.tables import MOST_BITS
from onebit.files.codes import BITS, joined, with_sign
from onebit.files.opening import naming
from onebit.files.paths import as_path
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording
from onebit.files.signals import read_all
from protocol.errors import OnebitError


@dataclass(frozen=True, eq=False)
class Conversions:
    """A converter's output."""

    bits: NDArray[np.uint8] | None  # n × M of 0 and 1, MSB first; None if the file holds only codes
    codes: Samples  # as the file has them, or the bits with binary weights
    rate: float | None  # conversions per second
    notices: tuple[str, ...]


def read_conversions(
    path: str | os.PathLike[str],
    reading: InputOptions,
    *,
    decision: str | None = None,
    clock: str | None = None,
    resolution: int | None = None,
) -> Conversions:
    """Raw bits, as `import_capture` takes them; or else codes, as `read_signal` does.

    `resolution` is needed only where each row holds one decision.
    """
    file = as_path(path, "the capture")
    if resolution is not None:
        resolution = number("`resolution`", resolution, int, 1, MOST_BITS)
    if decision is None and reading.channel not in (None, BITS):
        if clock is None:
            return _of_codes(path, reading)
        decision = reading.channel
    if decision is clock is None and not file.is_file():
        return _of_codes(path, reading)  # an example, or else its error
    with ExitStack() as stack:
        try:
            capture = Capture(
                file,
                reading,
                stack,
                decision=decision,
                clock=clock,
                resolution=resolution,
                takes_codes=True,
            )
        except NoDecisionsError:
            return _of_codes(path, reading)
        if capture.width:
            return _of_bits(capture, reading, resolution)
        with naming(file):
            codes = with_sign(Recording.of(capture.arrays["codes"]), reading.signed)
        notices = (*capture.notices, *codes.notices)
        rate = reading.rate or capture.rate()
        return Conversions(None, codes.read(0, capture.count), rate, notices)


def _of_codes(path: str | os.PathLike[str], reading: InputOptions) -> Conversions:
    signal = read_all(path, reading)
    if signal.samples.ndim > 1:
        raise OnebitError(f"{path} is an image, not a converter's codes: give `channel`")
    return Conversions(None, signal.samples, signal.rate, signal.notices)


def _of_bits(capture: Capture, reading: InputOptions, resolution: int | None) -> Conversions:
    width, notices = capture.width, capture.notices
    if width == 1 and resolution is None:
        raise OnebitError(f"{capture.path} has one decision in each row: give `resolution`")
    if width > 1 and resolution not in (None, width):
        raise OnebitError(
            f"{capture.path} has {width} bits in each row, not a `resolution` of {resolution}"
        )
    count, spare = divmod(capture.count, width := resolution or width)
    if not count:
        raise OnebitError(f"{capture.path} ends inside its first conversion")
    if spare:
        notices.append(ends_inside(spare))
    bits = (
        (capture.spools["decisions"].read(0, count * width) > 0).view(np.uint8).reshape(-1, width)
    )
    codes = np.concatenate([joined(bits[a:b].astype(float)) for a, b in chunks(bits.shape)])
    rate = reading.rate or capture.rate(width // capture.width)
    return Conversions(bits, codes, rate, tuple(notices))


def ends_inside(spare: int) -> str:
    """The notice of a last conversion that has only so many decisions."""
    return (
        f"it ends inside a conversion, whose {spare} decisions were left out: it is cut short, "
        "or has other settings"
    )
