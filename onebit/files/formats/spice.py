"""SPICE rawfiles, in ASCII or binary, as ngspice and LTspice write them."""

import io
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording, pick_channel
from onebit.files.timing import settle_rate
from onebit.files.unpacking import scratch
from protocol.errors import OnebitError

_HEADER_BYTES = 2**22
_UNITS = {"voltage": "V", "current": "A", "device_current": "A", "subckt_current": "A"}


def read(path: Path, reading: InputOptions, stack: ExitStack) -> Recording:
    """One vector of the first plot. The first vector is the scale, such as time."""
    file = stack.enter_context(path.open("rb"))
    header = _Header(file)
    names, notices = [name for name, _ in header.vectors[1:]], []
    index = pick_channel(names, reading.channel)
    layout, start, has_more = header.layout(), file.tell(), False
    if not header.is_binary:
        numbers = scratch(stack) / "values"
        text = stack.enter_context(io.TextIOWrapper(file, header.encoding, "replace"))
        has_more = _parse_values(text, header, numbers)
        file, start, path = stack.enter_context(numbers.open("rb")), 0, numbers
    size = path.stat().st_size - start
    count = min(header.points or size, size // layout.itemsize)
    if count < header.points:
        notices.append(f"it declares {header.points:,} points, but is cut short at {count:,}")
    elif has_more or size > count * layout.itemsize:
        notices.append("it holds several plots, and only the first was read")

    def vector(number: int, first: int, stop: int) -> Samples:
        file.seek(start + first * layout.itemsize)
        values = np.fromfile(file, layout, min(stop, count) - first)[f"f{number}"].astype(float)
        return values if number or not header.is_ltspice else np.abs(values)  # its sign is a mark

    rate = None
    if header.vectors[0][1] == "time":
        rate, doubts = settle_rate(lambda first, stop: vector(0, first, stop), count, 0, 1.0, None)
        notices += [f"{doubt}: linearize them in SPICE" for doubt in doubts]
    unit = _UNITS.get(header.vectors[index + 1][1], "")
    return Recording(
        (count,),
        lambda first, stop: vector(index + 1, first, stop),
        rate,
        unit,
        names,
        index,
        notices,
    )


class _Header:
    """Reading it leaves the file at the first value."""

    def __init__(self, file: BinaryIO) -> None:
        data = file.read(_HEADER_BYTES)
        self.encoding = "utf-16-le" if data[1:2] == b"\0" else "latin-1"
        lines, keys = io.StringIO(data.decode(self.encoding, "replace"), "\n"), {}
        self.vectors: list[tuple[str, str]] = []  # each one's name and type
        for line in lines:
            if line.strip() in ("Values:", "Binary:"):
                break
            if "variables" in keys and len(words := line.split()) > 2 and words[0].isdecimal():
                self.vectors.append((words[1], words[2]))
            else:
                key, _, value = line.partition(":")
                keys[key.lower()] = value.strip().lower()
        else:
            raise OnebitError("it is a SPICE rawfile that ends before its values")
        file.seek(lines.tell() * (2 if self.encoding == "utf-16-le" else 1))
        self.is_binary, self._flags = line.strip() == "Binary:", keys.get("flags", "").split()
        self.is_ltspice = "ltspice" in keys.get("command", "") or self.encoding == "utf-16-le"
        if len(self.vectors) < 2 or not keys.get("no. points", "").isdecimal():
            raise OnebitError("it is a SPICE rawfile with no vector, or a damaged header")
        self.points = int(keys["no. points"])
        if "stepped" in self._flags:
            raise OnebitError("it holds several runs of a stepped simulation: save one of them")
        if flag := next((each for each in ("complex", "fastaccess") if each in self._flags), None):
            raise OnebitError(f"it is a {flag} SPICE rawfile: save a plain transient analysis")

    def layout(self) -> np.dtype[np.void]:
        """Of one point. LTspice keeps all but the scale in single precision."""
        single = self.is_binary and self.is_ltspice and "double" not in self._flags
        return np.dtype(",".join(["<f8", *["<f4" if single else "<f8"] * (len(self.vectors) - 1)]))


def _parse_values(text: io.TextIOWrapper, header: _Header, target: Path) -> bool:
    """Write the points as doubles. Returns whether more text follows them."""
    words, width = (word for line in text for word in line.split()), len(header.vectors) + 1
    with target.open("wb") as file:
        for point in range(header.points or 2**62):
            if len(row := list(islice(words, width))) < width:
                break
            try:
                values = np.array(row, float)
            except ValueError:
                values = np.full(1, -1)
            if values[0] != point:
                raise OnebitError(f"its point {point} is damaged")
            file.write(values[1:].tobytes())
    return next(words, None) is not None
