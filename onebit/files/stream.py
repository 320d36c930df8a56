"""Live input: an iterator of arrays, or standard input as text or raw samples."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.formats.text.rows import Rows, decoded
from onebit.files.reading import InputOptions
from protocol.errors import OnebitError


@dataclass
class Stream:
    """Samples that can be read only once."""

    take: Callable[[int], Samples]  # so many, or fewer at the end
    rate: float | None = None
    unit: str = ""
    shape: None = None
    notices: tuple[str, ...] = ()

    def read(self, start: int, stop: int) -> Samples:
        """The next stop − start samples."""
        return self.take(stop - start)

    def describe(self) -> str:
        """One line that says what is being read."""
        return "a live stream" + (f" at {self.rate:,.10g} Hz" if self.rate else "")


def stream_of(chunks: Iterator[object]) -> Stream:
    """The samples of an iterator, whose items are numbers or 1-D arrays of any length."""
    spare = np.zeros(0)

    def take(count: int) -> Samples:
        nonlocal spare
        parts, have = [spare], len(spare)
        while have < count and (chunk := _next_chunk(chunks)) is not None:
            parts.append(chunk)
            have += len(chunk)
        taken, spare = np.split(np.concatenate(parts) if len(parts) > 1 else spare, [count])
        return taken

    return Stream(take)


def _next_chunk(chunks: Iterator[object]) -> Samples | None:
    try:
        chunk = np.atleast_1d(np.asarray(next(chunks)))
    except StopIteration:
        return None
    except Exception as error:
        raise OnebitError(f"the live source raised {error!r}") from error
    if chunk.ndim != 1 or chunk.dtype.kind not in "biuf":
        raise OnebitError(
            f"a live source must give 1-D arrays of real numbers, not {chunk.dtype} "
            f"in the shape {chunk.shape}"
        )
    return chunk.astype(float)  # a copy, since a driver may reuse its buffer


def open_stream(file: BinaryIO, reading: InputOptions) -> Stream:
    """Waits for the first bytes, to see what they are."""
    if reading.raw is not None:
        return Stream(_raw(file, reading), reading.rate)
    rows, spare = Rows(decoded(file), reading, live=True), list[float]()

    def take(count: int) -> Samples:
        while len(spare) < count and (values := rows.next_chunk()) is not None:
            spare.extend(values[:, 0].tolist())
        taken, spare[:] = np.array(spare[:count], float), spare[count:]
        return taken

    return Stream(take, reading.rate or rows.columns.stated_rate, rows.unit)


def _raw(file: BinaryIO, reading: InputOptions) -> Callable[[int], Samples]:
    name = re.sub(r"^(int|uint|float)", lambda found: found[0][0], str(reading.raw).lower())
    found = re.fullmatch(r"(?:([siu])(8|16|32|64)|(f)(32|64))_?(le|be)?", name)
    if not found:
        raise OnebitError(
            f"`raw` takes a type such as u8, s16, s32be, f32 or f64, not {reading.raw!r}"
        )
    if reading.channel is not None:
        raise OnebitError("`raw` samples have one channel: leave `channel` out")
    letter, bits = (found[1] or found[3]).replace("s", "i"), int(found[2] or found[4])
    kind = np.dtype(f"{'>' if found[5] == 'be' else '<'}{letter}{bits // 8}")
    head = file.peek(512)[:512]  # type: ignore[attr-defined]
    if re.search(rb"\d\r?\n", head) and not re.search(rb"[^\t\r\n -~]", head):
        raise OnebitError("standard input is text, not raw samples: leave `raw` out")
    if not head or head.startswith((b"RIFF", b"fLaC", b"\x93NUMPY")):
        raise OnebitError(
            "standard input is " + ("a file with a header: give its path" if head else "empty")
        )

    def take(count: int) -> Samples:
        data = file.read(count * kind.itemsize)
        if len(data) % kind.itemsize:
            raise OnebitError(f"standard input ends inside a sample: is it really {reading.raw}?")
        return np.frombuffer(data, kind).astype(float)

    return take
