"""What the text around a table says of its rate and units."""

import re
from collections.abc import Iterator
from itertools import zip_longest

from onebit.files.formats.text import cells
from onebit.files.units import PREFIXES, seconds_in, symbol

Statement = tuple[str, list[str]]  # a key, and what may be its values

_RATE = re.compile(r"(?i)\W*(?:sampl\w*[ _]?(?:rate|freq\w*)|fs|rate)\b")
_INTERVAL = re.compile(
    r"(?i)\W*(?:(?:sampl\w*|time)[ _]?(?:interval|period|step)"
    r"|x?[ _]?increment|interval|delta[ _]?[xt]|dt)\b"
)
_UNIT_KEY = re.compile(r"(?i)\W*(?:(?:vertical|y)[ _]?)?units?(?:[ _]label)?\W*")
_QUANTITY = re.compile(r"([-+\d.,]+(?:[eE][+-]?\d+)?)\s*([^\s.,;]*)(?:[.,;](?: .*)?)?")
_QUOTED_KEY = re.compile(r'"([^"]+)": *"?([^",}\]]+)')  # as in JSON
_HERTZ = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s)?")


def find_statements(
    above: list[str], preamble: list[list[str]], beside: list[list[str]]
) -> Iterator[Statement]:
    """Each key with its values: after a colon, in the next cells, or in the cell below.

    `preamble` is the lines `above` the table in cells, and `beside` the rows' other cells.
    """
    for line in above:
        if found := re.match(r"([^:=]+)[:=]+\s*(.+)", line):
            yield found[1].strip(), [found[2].strip(' \t,;"')]
        yield from ((key, [value]) for key, value in _QUOTED_KEY.findall(line))
    for row, below in zip_longest([*preamble, *beside], preamble[1:], fillvalue=list[str]()):
        for column, key in enumerate(row):
            yield key, row[column + 1 :]
            if _INTERVAL.match(key) or _RATE.match(key):
                yield key, below[column : column + 1]


def stated_units(statements: list[Statement], channels: int) -> list[str]:
    """One for each channel. The first serves all, unless there are just enough."""
    cells_given = (values for key, values in statements if _UNIT_KEY.fullmatch(key))
    units = [symbol(value) for values in cells_given for value in values if value]
    return units if len(units) == channels else (units[:1] or [""]) * channels


def stated_rate(statements: list[Statement], point: str) -> float | None:
    """In Hz, from the first rate or interval that makes sense."""
    for key, values in statements:
        is_rate = _RATE.match(key.replace("_hz", " Hz"))
        if (is_rate or _INTERVAL.match(key)) and (quantity := _quantity(key, values, point)):
            value, unit = quantity
            if is_rate and (found := _HERTZ.fullmatch(unit)):
                return value * PREFIXES[found[1]]
            if not is_rate and (seconds := seconds_in(unit or "s")):
                return float(f"{1 / (value * seconds):.12g}")
    return None


def _quantity(key: str, values: list[str], point: str) -> tuple[float, str] | None:
    """A positive number, and its unit: after it, in the key's brackets, or in the next cell."""
    if not values or not (text := _QUANTITY.fullmatch(values[0])):
        return None
    value = cells.number(text[1], point) or cells.number(text[1], "," if point == "." else ".")
    if not value or not 1e-100 < value[0] < 1e100:
        return None
    bracketed = re.search(r"[(\[](.*)[)\]]", key)
    next_cell = next((cell for cell in values[1:2] if cell[:1].isalpha() and len(cell) < 6), "")
    return value[0], text[2] or (bracketed and bracketed[1]) or next_cell
