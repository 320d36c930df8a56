"""Regular rows, read at NumPy's speed."""

import warnings
from collections.abc import Callable

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.formats.text.layout import Layout

_NARROW = 3  # columns, up to which reading all of them as one long row is fastest
Converters = dict[int, Callable[[str], float]]  # for the columns that NumPy cannot read


def read_regular(
    text: str, layout: Layout, count: int, wanted: list[int], converters: Converters
) -> Samples | None:
    """These columns of lines that have `count` cells each; None if any line is otherwise."""
    separator = layout.separator
    if layout.point == "," and not converters:
        if separator == "," or "." in text:
            return None
        text = text.replace(",", ".")
    try:
        if separator is None:  # only reading every column shows that none is missing
            values = _load(text.split("\n"), None, None, converters)
            values = values[:, wanted] if values.shape[1] == count else values[:0]
        elif not _has_cells(text, separator, count):
            return None
        elif count == len(layout.spellings) == len(set(wanted)) <= _NARROW and not converters:
            row = _load([text.replace("\n", separator)], separator, None, {})
            values = row.reshape(-1, count)[:, wanted]
        else:
            values = _load(text.split("\n"), separator, wanted, converters)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _has_cells(text: str, separator: str, count: int) -> bool:
    others = bytes(range(256)).translate(None, f"{separator}\n".encode())
    marks = text.encode().translate(None, others) + b"\n"
    return marks == f"{separator * (count - 1)}\n".encode() * (len(marks) // count)


def _load(
    lines: list[str], separator: str | None, columns: list[int] | None, converters: Converters
) -> Samples:
    with warnings.catch_warnings(action="ignore"):
        return np.loadtxt(
            lines,
            float,
            None,
            separator,
            converters or None,
            usecols=columns,
            ndmin=2,
            quotechar='"',
        )
