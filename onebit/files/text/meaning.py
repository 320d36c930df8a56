"""What a table's columns are, and what the text around it says of rate and unit."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from onebit.files.text import cells
from onebit.files.text.layout import COMMENT, Layout, split
from protocol.errors import OnebitError

_PREFIXES = {
    "p": 1e-12,
    "n": 1e-9,
    "u": 1e-6,
    "µ": 1e-6,
    "μ": 1e-6,
    "m": 1e-3,
    "": 1.0,
    "k": 1e3,
    "K": 1e3,
    "M": 1e6,
    "G": 1e9,
}
_WORDS = {
    "volt": "V",
    "ampere": "A",
    "amp": "A",
    "newton": "N",
    "second": "s",
    "sec": "s",
    "minute": "min",
    "hour": "h",
    "millisecond": "ms",
    "msec": "ms",
    "microsecond": "µs",
    "usec": "µs",
    "nanosecond": "ns",
}
_UNIT = re.compile(
    r"[pnuµμmkMG]?(?:V|A|s|W|N|Pa|g|Hz|m|Ω)(?:/s\S*)?|min|h|°[CF]|K|%|dB\w*|[(\[].*[)\]]"
)
_TIME = re.compile(
    r"(?i)(?:elapsed |relative )?(?:time ?(?:stamp)?|date ?(?:time)?|zeit|temps|tiempo|seconds?"
    r"|x[-_ ](?:axis|value))(?:[_ ].*)?"
)
_INDEX = re.compile(
    r"(?i)index|idx|sequence|(?:sample|scan|point|row)[ _]?(?:no\.?|number|index|#)|#|no\.?"
)
_RATE = re.compile(r"(?i)\W*(?:sampl\w*[ _]?(?:rate|freq\w*)|fs|rate)\b")
_INTERVAL = re.compile(
    r"(?i)\W*(?:(?:sampl\w*|time)[ _]?(?:interval|period|step)"
    r"|x?[ _]?increment|interval|delta[ _]?[xt]|dt)\b"
)
_UNIT_KEY = re.compile(r"(?i)\W*(?:(?:vertical|y)[ _]?)?units?(?:[ _]label)?\W*")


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
    beside = [
        [cell for c, cell in enumerate(row) if c not in layout.numeric + layout.dated]
        for row in rows[:100]
    ]
    facts = list(_facts(above, preamble, beside))
    time = max(
        layout.dated, key=lambda c: ":" in rows[0][c] if c < len(rows[0]) else 0, default=None
    )
    seconds, channels = (1.0 if layout.dated else None), list[int]()
    for column in layout.numeric:
        values = np.array(
            [
                found[0]
                for row in rows
                if column < len(row) and (found := cells.number(row[column], layout.point))
            ]
        )
        leading = not channels and column != layout.numeric[-1]
        role = _role(
            names.get(column, ""), units.get(column, ""), values, leading, time is not None
        )
        if role == "signal":
            channels.append(column)
        elif role == "time" and time is None:
            time, seconds = column, _seconds(units.get(column, ""))
    if not channels:
        raise OnebitError("its only numbers are times or indices: if one is the signal, rename it")
    stated = [
        value for key, values in facts if _UNIT_KEY.fullmatch(key) for value in values if value
    ]
    stated = (
        stated
        if len(stated) == len(channels)
        else stated[:1] * len(channels) or [""] * len(channels)
    )
    labels = [names.get(column) or str(index) for index, column in enumerate(channels)]
    found_units = [
        units.get(column) or _spelt(unit) for column, unit in zip(channels, stated, strict=True)
    ]
    return Columns(channels, labels, found_units, time, seconds, _stated_rate(facts, layout.point))


def _headings(layout: Layout, preamble: list[list[str]]) -> tuple[dict[int, str], dict[int, str]]:
    columns = layout.numeric + layout.dated

    def heading(row: list[str]) -> dict[int, str]:
        text = {c: row[c] for c in columns if c < len(row) and row[c]}
        fits = len(text) >= max(len(columns) - 1, min(2, len(columns)))
        wide = layout.separator is None and len(row) != layout.width
        return (
            text
            if fits
            and not wide
            and not any(re.match(r"[^(\[]*(=|: )", cell) for cell in text.values())
            else {}
        )

    names, units = heading(preamble[-1]) if preamble else {}, dict[int, str]()
    unit_like = sum(bool(_UNIT.fullmatch(_spelt(cell, bare=False))) for cell in names.values())
    if len(preamble) > 1 and names and 2 * unit_like >= len(names) and heading(preamble[-2]):
        names, units = heading(preamble[-2]), {c: _spelt(cell) for c, cell in names.items()}
    for column, name in names.items():
        found = re.fullmatch(
            r"(.+?)\s*(?:[(\[]((?<=\().*(?=\)$)|[^(\[]*)[)\]]|(?:_|/ ?| in )([pnuµm]?[sVA]|min|h))",
            name,
        )
        if found and (
            found[3]
            or len(found[2]) < 7
            or _spelt(found[2]) != found[2]
            or not found[2].isalpha()
            or name.startswith("value")
        ):
            names[column] = found[1]
            units.setdefault(column, _spelt(found[2] or found[3] or ""))
    return names, units


def _spelt(unit: str, bare: bool = True) -> str:
    unit = unit[1:-1] if bare and re.fullmatch(r"\(.*\)|\[.*\]", unit) else unit
    return _WORDS.get(unit.lower().removesuffix("s"), unit)


def _seconds(unit: str) -> float | None:
    unit = _spelt(unit)
    return {"min": 60.0, "h": 3600.0, "S": 1.0}.get(unit) or (
        _PREFIXES.get(unit[:-1]) if unit.endswith("s") else None
    )


def _role(name: str, unit: str, values: np.ndarray, leading: bool, has_time: bool) -> str:
    steps = np.diff(values)
    ordered = (
        len(steps) > 0 and (np.all(steps >= 0) or np.all(steps <= 0)) and values[0] != values[-1]
    )
    counts = len(steps) > 1 and np.all(np.abs(steps) == 1) and ordered and np.all(values % 1 == 0)
    if (
        _TIME.fullmatch(name)
        or (leading and _seconds(unit))
        or (name.lower() == "t" and ordered and not unit)
    ):
        return "time"
    if _INDEX.fullmatch(name) or _INDEX.fullmatch(unit):
        return "index"
    if not (leading and ordered) or _UNIT.fullmatch(unit):
        return "signal"
    if counts:
        return "index"
    even = len(steps) > 1 and np.ptp(steps) <= 1e-6 * np.abs(steps).max()
    long_and_nameless = len(steps) > 6 and name.lower() in ("", "x")
    return "time" if not has_time and (even or long_and_nameless) else "signal"


def _facts(
    above: list[str], preamble: list[list[str]], beside: list[list[str]]
) -> Iterator[tuple[str, list[str]]]:
    """Each key with its values: after a colon, in the next cells, or in the cell below."""
    for line in above:
        if found := re.match(r"([^:=]+)[:=]+\s*(.+)", line):
            yield found[1].strip(), [found[2].strip(' \t,;"')]
    for row, below in zip(
        [*preamble, *beside], [*preamble[1:], *[[]] * (len(beside) + 1)], strict=False
    ):
        for column, key in enumerate(row):
            yield key, row[column + 1 :]
            yield (
                key,
                below[column : column + 1] if _INTERVAL.match(key) or _RATE.match(key) else [],
            )


def _stated_rate(facts: list[tuple[str, list[str]]], point: str) -> float | None:
    for key, values in facts:
        is_rate = _RATE.match(key.replace("_hz", " Hz"))
        text = re.fullmatch(r"([-+\d.,]+(?:[eE][+-]?\d+)?)\s*(\S*)", values[0]) if values else None
        value = text and (
            cells.number(text[1], point) or cells.number(text[1], ".,".replace(point, ""))
        )
        if text and value and 1e-100 < value[0] < 1e100 and (is_rate or _INTERVAL.match(key)):
            bracketed = re.search(r"[(\[](.*)[)\]]", key)
            unit = (
                text[2]
                or (bracketed[1] if bracketed else "")
                or next((v for v in values[1:2] if v[:1].isalpha() and len(v) < 6), "")
            )
            if is_rate and (found := re.fullmatch(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s)?", unit)):
                return value[0] * _PREFIXES[found[1]]
            if not is_rate and (seconds := _seconds(unit or "s")):
                return float(f"{1 / (value[0] * seconds):.12g}")
    return None
