"""What a table's columns are: their names and units, and which of them is time."""

import re
from dataclasses import dataclass

import numpy as np

from onebit.files.formats.text import cells
from onebit.files.formats.text.layout import COMMENT, Layout, split
from onebit.files.formats.text.statements import find_statements, stated_rate, stated_units
from onebit.files.formats.text.units import is_unit, seconds_in, symbol
from protocol.errors import OnebitError

_TIME = re.compile(
    r"(?i)(?:elapsed |relative )?(?:time ?(?:stamp)?|date ?(?:time)?|zeit|temps|tiempo|seconds?"
    r"|x[-_ ](?:axis|value))(?:[_ ].*)?"
)
_INDEX = re.compile(
    r"(?i)index|idx|sequence|(?:sample|scan|point|row)[ _]?(?:no\.?|number|index|#)|#|no\.?"
)
_WITH_UNIT = re.compile(
    r"(.+?)\s*(?:[(\[]((?<=\().*(?=\)$)|[^(\[]*)[)\]]|(?:_|/ ?| in )([pnuµm]?[sVA]|min|h))"
)


@dataclass(frozen=True)
class Columns:
    """The channels of a table, and its clock."""

    channels: list[int]
    names: list[str]
    units: list[str]
    time: int | None
    seconds: float | None  # in one unit of that column, if it is known
    stated_rate: float | None


def interpret(layout: Layout, above: list[str], rows: list[list[str]]) -> Columns:
    """From the lines above a table, and its first rows."""
    preamble = [
        split(COMMENT.sub("", line, 1) if COMMENT.match(line) else line, layout.separator)
        for line in above
        if line.strip(' \t,;|"')
    ]
    names, units = _headings(layout, preamble)
    channels, time, seconds = _sort_columns(layout, rows, names, units)
    if not channels:
        raise OnebitError("its only numbers are times or indices: if one is the signal, rename it")
    table = layout.numeric + layout.dated
    beside = [[cell for c, cell in enumerate(row) if c not in table] for row in rows[:100]]
    statements = list(find_statements(above, preamble, beside))
    stated = stated_units(statements, len(channels))
    return Columns(
        channels=channels,
        names=[names.get(column) or str(index) for index, column in enumerate(channels)],
        units=[units.get(column) or unit for column, unit in zip(channels, stated, strict=True)],
        time=time,
        seconds=seconds,
        stated_rate=stated_rate(statements, layout.point),
    )


def _headings(layout: Layout, preamble: list[list[str]]) -> tuple[dict[int, str], dict[int, str]]:
    """Each column's name and unit, from the last one or two lines above the table."""
    names = _heading(layout, preamble[-1]) if preamble else {}
    units: dict[int, str] = {}
    are_units = names and 2 * sum(map(is_unit, names.values())) >= len(names)
    if are_units and len(preamble) > 1 and (upper := _heading(layout, preamble[-2])):
        names, units = upper, {column: symbol(cell) for column, cell in names.items()}
    for column, name in names.items():
        if parts := _name_and_unit(name):
            names[column] = parts[0]
            units.setdefault(column, parts[1])
    return names, units


def _heading(layout: Layout, row: list[str]) -> dict[int, str]:
    """A line's cells by column, if it can be a header."""
    columns = layout.numeric + layout.dated
    text = {c: row[c] for c in columns if c < len(row) and row[c]}
    fits = len(text) >= max(len(columns) - 1, min(2, len(columns)))
    is_prose = layout.separator is None and len(row) != layout.width
    is_statement = any(re.match(r"[^(\[]*(=|: )", cell) for cell in text.values())
    return text if fits and not (is_prose or is_statement) else {}


def _name_and_unit(heading: str) -> tuple[str, str] | None:
    """From such as "Voltage (mV)" or "time_s". A long word in brackets is only a remark."""
    if not (found := _WITH_UNIT.fullmatch(heading)):
        return None
    name, bracketed, suffix = found.groups("")
    is_remark = len(bracketed) >= 7 and bracketed.isalpha() and symbol(bracketed) == bracketed
    return (
        None
        if is_remark and not heading.startswith("value")
        else (name, symbol(bracketed or suffix))
    )


def _sort_columns(
    layout: Layout, rows: list[list[str]], names: dict[int, str], units: dict[int, str]
) -> tuple[list[int], int | None, float | None]:
    """The channels, the column of times, and the seconds in its unit."""
    first = rows[0] if rows else []
    time = max(layout.dated, key=lambda c: c < len(first) and ":" in first[c], default=None)
    seconds = 1.0 if layout.dated else None
    channels: list[int] = []
    for column in layout.numeric:
        numbers = (cells.number(row[column], layout.point) for row in rows if column < len(row))
        values = np.array([number[0] for number in numbers if number])
        name, unit = names.get(column, ""), units.get(column, "")
        leading = not channels and column != layout.numeric[-1]
        role = _role(name, unit, values, leading, has_time=time is not None)
        if role == "signal":
            channels.append(column)
        elif role == "time" and time is None:
            time, seconds = column, seconds_in(unit)
    return channels, time, seconds


def _role(name: str, unit: str, values: np.ndarray, leading: bool, has_time: bool) -> str:
    """Whether a column is time, an index or a signal. A `leading` one precedes every channel."""
    steps = np.diff(values)
    one_way = np.all(steps >= 0) or np.all(steps <= 0)
    ordered = len(steps) > 0 and one_way and values[0] != values[-1]
    is_bare_t = name.lower() == "t" and ordered and not unit
    if _TIME.fullmatch(name) or (leading and seconds_in(unit)) or is_bare_t:
        return "time"
    if _INDEX.fullmatch(name) or _INDEX.fullmatch(unit):
        return "index"
    if not (leading and ordered) or is_unit(unit):
        return "signal"
    if len(steps) > 1 and np.all(np.abs(steps) == 1) and np.all(values % 1 == 0):
        return "index"
    even = len(steps) > 1 and np.ptp(steps) <= 1e-6 * np.abs(steps).max()
    long_and_nameless = len(steps) > 6 and name.lower() in ("", "x")
    return "time" if not has_time and (even or long_and_nameless) else "signal"
