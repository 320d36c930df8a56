"""What the text around a table says: the columns' names and units, and the rate."""

import re
from itertools import pairwise
from typing import NamedTuple

from onebit.files.formats.text import cells
from onebit.files.formats.text.layout import Layout, is_rule, radices
from onebit.files.formats.text.lines import COMMENT, is_blank, split
from onebit.files.units import PREFIXES, is_unit, seconds_in, symbol

_WITH_UNIT = re.compile(
    r"(.+?)\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]"
    r"|(_|/ ?| in | unit: )([pnuµm]?[sVA]|min|h))"
)
_PROBE = re.compile(r"(?i)([vi])[a-z]?\((.+)\)")  # as SPICE names a node's voltage or a current
_CURRENT = re.compile(r"(?i)i|.*(curr|amp)")
BIT_RANGE = re.compile(r"\[(\d+)(?:(?::|\.\.)(\d+))?\]$")
_QUOTED_LIST = re.compile(r'\[((?:\s*"[^"]*"\s*,?)+)\]')
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_LOOK_BACK = 3  # lines above a table in which its header may stand

# A statement is a key and a quantity. A short key must begin its cell, unlike "baud rate".
_STATEMENT = re.compile(
    r"(?im)(?:(?P<rate>sampl\w*[ _]?(?:rate|freq[a-z]*)|sampled at|(?:^|[\t\"])\W*(?:fs|rate))"
    r"|(?:sampl\w*|time)[ _]?(?:interval|period|step)"
    r"|(?:^|[\t\"])\W*(?:x?[ _]?increment|interval|delta[ _]?[xt]|dt))"
    r"(?: ?[(\[_](?P<key_unit>[^\s)\]:=\"]+)[)\]]?)?(?: is| of)?[ \t:=\"]+"
    r"(?P<value>\+?[\d.]+(?:,[\d.]+)?(?:e[+-]?\d+)?)(?P<gap>[ \t]*)(?P<unit>[^\W\d][\w/]*)?"
)
_HERTZ = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples(/s\w*)?)?")
_UNIT_KEY = r"(?:(?:vertical|y)[ _]?)?units?(?:[ _]label)?"
_UNITS = re.compile(rf"(?im)(?:^|\t|\")[^\w\n]*{_UNIT_KEY}\"? *[:=\t]+(.*)")


class Heading(NamedTuple):
    """Of one column."""

    name: str = ""
    unit: str = ""
    text: str = ""


def preamble_of(layout: Layout, above: list[str]) -> list[list[str]]:
    """The lines above a table, in cells. Over one column they may have a separator of their own."""
    rows = []
    for line in (
        COMMENT.sub("", x, 1) if COMMENT.match(x) else x for x in above if not is_blank(x)
    ):
        own = next((each for each in "\t;," if each in line and layout.width == 1), None)
        rows.append(split(line, layout.separator or own))
    return rows


def find_headings(layout: Layout, preamble: list[list[str]]) -> dict[int, Heading]:
    """From a line close above the table, or from two if the second holds units, or from a list."""
    rows = [
        _tidied(row) for row in preamble if not (set(row) == {"-"} or radices(row) or is_rule(row))
    ]
    if layout.separator == "\t" and rows and len(rows[-1]) == 1:  # a header without tabs
        rows[-1] = words if len(words := rows[-1][0].split()) == layout.width else rows[-1]
    headers = [_header(layout, row) for row in rows[::-1]] + [{}]
    reach = _LOOK_BACK if layout.width > 1 else 1  # any line of prose fits one column
    for lower, upper in pairwise(headers[: reach + 1]):
        units = [is_unit(x.text) for place, x in lower.items() if place < layout.width]
        if lower and upper and 2 * sum(units) >= len(units):
            return {
                c: x._replace(unit=symbol(lower[c].text)) if c in lower else x
                for c, x in upper.items()
            }
        if lower:
            return lower
    lists = (
        re.findall(r'"([^"]*)"', x) for row in preamble for x in _QUOTED_LIST.findall(" ".join(row))
    )
    names = next((each for each in lists if len(each) == layout.width), [])
    return {place: Heading(name) for place, name in enumerate(names)}


def _tidied(row: list[str]) -> list[str]:
    """Without single quotes, or a key in front of the whole row."""
    if len(row) > 1 and not any("=" in cell or not re.search(r"[^\W\d]", cell) for cell in row[1:]):
        row = [re.sub(r"^[A-Z]+=", "", row[0]), *row[1:]]
    return [cell[1:-1] if re.fullmatch(r"'.*'", cell) else cell for cell in row]


def _header(layout: Layout, row: list[str]) -> dict[int, Heading]:
    """A line's cells by column, if it can be a header."""
    found = {place: _heading(cell) for place, cell in enumerate(row) if cell}
    named, count = len(found.keys() & layout.spellings), len(layout.spellings)
    fits = named >= max(count - 1, min(2, count)) or (named and not row[0])
    is_prose = layout.separator is None and max(found, default=0) + 1 != layout.width
    names = (x.name for place, x in found.items() if place < layout.width)
    is_statement = any(re.match(r"[^(\[]*(=|: )", name) for name in names)
    return found if fits and not (is_prose or is_statement) else {}


def _heading(text: str) -> Heading:
    """From such as "Voltage (mV)" or "time_s". A heading with no unit is all name."""
    text = text.translate(_WIDE_BRACKETS)
    if (probe := _PROBE.fullmatch(text)) and not is_unit(probe[2]) and " " not in text:
        return Heading(text, "V" if probe[1] in "vV" else "A", text)
    if not (found := _WITH_UNIT.fullmatch(text)) or BIT_RANGE.search(text):
        return Heading(text, "", text)
    name, in_round, in_square, joint, suffix = found.groups("")
    unit = symbol((in_round or in_square or suffix).strip())
    is_remark = len(unit) >= 7 and unit.isalpha() and not text.startswith("value")
    is_letter = joint + suffix == "_A" and not _CURRENT.match(name)  # as in CH_A
    return Heading(text, "", text) if is_remark or is_letter else Heading(name, unit, text)


def statements_in(above: list[str], preamble: list[list[str]], beside: list[list[str]]) -> str:
    """Text in which a value follows its key: in a line, in the next cell, or in the cell below."""
    stacked = (
        pair for upper, lower in pairwise(preamble) for pair in zip(upper, lower, strict=False)
    )
    below = [pair for pair in stacked if cells.number(pair[1].replace(",", "."), ".")]
    return "\n".join([*map("\t".join, [*preamble, *beside, *below]), *above])


def stated_units(statements: str) -> list[str]:
    """Those of the first statement that has any."""
    lists = (re.split(r'[\t,;"]', rest) for rest in _UNITS.findall(statements))
    units = ([symbol(x.strip()) for x in each if re.search(r"[^\W\d]|[%°]", x)] for each in lists)
    return [x for x in next(filter(None, units), []) if not re.fullmatch(_UNIT_KEY, x, re.I)]


def stated_rate(statements: str, point: str) -> float | None:
    """In Hz, from the first rate or interval that makes sense."""
    for found in _STATEMENT.finditer(statements):
        text = found["value"].rstrip(".")
        value = float(cells.number(text, point) or cells.number(text, ".,".strip(point)) or 0)
        own = symbol(found["unit"] or "")
        is_next_cell = "\t" in found["gap"] and not (_HERTZ.fullmatch(own) or seconds_in(own))
        unit = own if own and not is_next_cell else symbol(found["key_unit"] or "")
        if 1e-100 < value < 1e100 and found["rate"] and (hertz := _HERTZ.fullmatch(unit)):
            return value * 10.0 ** PREFIXES[hertz[1]]
        if 1e-100 < value < 1e100 and not found["rate"] and (seconds := seconds_in(unit or "s")):
            return float(f"{1 / (value * seconds):.12g}")
    return None
