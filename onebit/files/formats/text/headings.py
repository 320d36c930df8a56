"""The names and units of a table's columns."""

import re
from dataclasses import dataclass, replace

from onebit.files.formats.text.layout import Layout, is_rule, radices
from onebit.files.units import is_unit, symbol

_WITH_UNIT = re.compile(
    r"(.+?)\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]|(_|/ ?| in )([pnuµm]?[sVA]|min|h))"
)
_PROBE = re.compile(r"(?i)([vi])[a-z]?\((.+)\)")  # as SPICE names a node's voltage or a current
_CURRENT = re.compile(r"(?i)i|.*(curr|amp)")
_QUOTED_LIST = re.compile(r'\[((?:\s*"[^"]*"\s*,?)+)\]')
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_LOOK_BACK = 3  # lines above a table in which its header may stand


@dataclass(frozen=True)
class Headings:
    """By column. A column may be absent from either."""

    names: dict[int, str]
    units: dict[int, str]

    def __bool__(self) -> bool:
        return bool(self.names)


def plain_headings(layout: Layout, preamble: list[list[str]]) -> Headings:
    """From the last line above the table; or from two, if the last holds units."""
    names = _header(layout, preamble[-1]) if preamble else {}
    units: dict[int, str] = {}
    are_units = names and 2 * sum(map(is_unit, names.values())) >= len(names)
    if are_units and len(preamble) > 1 and (upper := _header(layout, preamble[-2])):
        names, units = upper, {column: symbol(cell) for column, cell in names.items()}
    for column, heading in names.items():
        names[column], unit = _name_and_unit(heading)
        if unit:
            units.setdefault(column, unit)
    return Headings(names, units)


def best_headings(layout: Layout, above: list[str], preamble: list[list[str]]) -> Headings:
    """The same from a tidied preamble; or else from a list in it; and from the cells themselves."""
    worded = (row for row in preamble if set(row) != {"-"})  # dashes stand for no units
    tidy = [_tidied(row) for row in worded if not (radices(row) or is_rule(row))]
    backs = range(_LOOK_BACK if layout.width > 1 else 1)  # any line of prose fits one column
    tries = (plain_headings(layout, tidy[: len(tidy) - back]) for back in backs if back < len(tidy))
    spaced = [" ".join(row).split() for row in tidy[-1:] if len(row) == 1]  # a header without tabs
    found = next(filter(None, tries), None) or _listed(layout, above)
    if not found and layout.separator == "\t" and spaced and len(spaced[0]) == layout.width:
        found = plain_headings(layout, spaced)
    labels = {column: each.label for column, each in layout.numeric.items() if each.label}
    units = {column: each.unit for column, each in layout.numeric.items() if each.unit}
    return replace(found, names=found.names | labels, units=found.units | units)


def _tidied(row: list[str]) -> list[str]:
    """Without single quotes, or a key in front of the whole row."""
    if len(row) > 1 and not any("=" in cell or not re.search(r"[^\W\d]", cell) for cell in row[1:]):
        row = [re.sub(r"^[A-Z]+=", "", row[0]), *row[1:]]
    return [cell[1:-1] if re.fullmatch(r"'.*'", cell) else cell for cell in row]


def _listed(layout: Layout, above: list[str]) -> Headings:
    lists = (re.findall(r'"([^"]*)"', x) for line in above for x in _QUOTED_LIST.findall(line))
    names = next((each for each in lists if len(each) == layout.width), [])
    return Headings(dict(enumerate(names)), {})


def _header(layout: Layout, row: list[str]) -> dict[int, str]:
    """A line's cells by column, if it can be a header."""
    columns = layout.columns
    text = {c: row[c] for c in (*columns, *layout.unread) if c < len(row) and row[c]}
    named = len(text.keys() & set(columns))
    fits = named >= max(len(columns) - 1, min(2, len(columns))) or (named and not row[0])
    is_prose = layout.separator is None and len(row) != layout.width
    is_statement = any(re.match(r"[^(\[]*(=|: )", cell) for cell in text.values())
    return text if fits and not (is_prose or is_statement) else {}


def _name_and_unit(heading: str) -> tuple[str, str]:
    """From such as "Voltage (mV)" or "time_s". A heading with no unit is all name."""
    heading = heading.translate(_WIDE_BRACKETS)
    if (probe := _PROBE.fullmatch(heading)) and not is_unit(probe[2]) and " " not in heading:
        return heading, "V" if probe[1] in "vV" else "A"
    if not (found := _WITH_UNIT.fullmatch(heading)):
        return heading, ""
    name, in_round, in_square, joint, suffix = found.groups("")
    unit = symbol((in_round or in_square or suffix).strip())
    is_remark = len(unit) >= 7 and unit.isalpha() and not heading.startswith("value")
    is_bit_range = re.fullmatch(r"\d+(:\d+)?", in_square)
    is_letter = joint + suffix == "_A" and not _CURRENT.match(name)  # as in CH_A
    return (heading, "") if is_remark or is_bit_range or is_letter else (name, unit)
