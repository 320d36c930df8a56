"""Plain rows of numbers, read at NumPy's speed."""

import warnings

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.formats.text.layout import Layout

_NARROW = 3  # columns, up to which reading all of them as one long row is fastest


def read_plain(text: str, layout: Layout, wanted: list[int]) -> Samples | None:
    """These columns of some lines; or None if any line is unlike the first, or not plain."""
    separator, width = layout.separator, layout.width
    if layout.point == ",":
        if separator == "," or "." in text:
            return None
        text = text.replace(",", ".")
    try:
        if separator is None:  # only reading every column shows that none is missing
            values = _load(text.split("\n"), None, None)
            has_gaps = width == 1 and len(values) <= text.count("\n")
            values = values[:, wanted] if values.shape[1] == width and not has_gaps else values[:0]
        elif (count := _cells_per_line(text, separator)) is None:
            return None
        elif count == len(layout.numeric) <= _NARROW:
            row = _load([text.replace("\n", separator)], separator, None)
            values = row.reshape(-1, count)[:, wanted]
        else:
            values = _load(text.split("\n"), separator, wanted)
    except ValueError:
        return None
    return values if values.size and np.isfinite(values).all() else None


def _cells_per_line(text: str, separator: str) -> int | None:
    """If every line has as many."""
    others = bytes(range(256)).translate(None, f"{separator}\n".encode())
    marks = text.encode().translate(None, others) + b"\n"
    count = marks.index(b"\n") + 1
    return count if marks == marks[:count] * (len(marks) // count) else None


def _load(lines: list[str], separator: str | None, columns: list[int] | None) -> Samples:
    with warnings.catch_warnings(action="ignore"):
        return np.loadtxt(
            lines, delimiter=separator, usecols=columns, comments=None, quotechar='"', ndmin=2
        )
