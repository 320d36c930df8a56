"""Choose a table's channel and its clock, and say what that passes over."""

import re
from dataclasses import dataclass, field

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.choice import ENOUGH_ROWS, TIMES, doubtful, numbered_columns
from onebit.files.formats.text.headings import Headings, best_headings, plain_headings
from onebit.files.formats.text.layout import ASK_FOR_RADIX, Layout
from onebit.files.formats.text.lines import COMMENT, is_blank, split
from onebit.files.formats.text.spelling import BARE_HEX, unlabelled
from onebit.files.formats.text.statements import find_statements, stated_rate, stated_units
from onebit.files.reading import InputOptions
from onebit.files.recording import listed, pick_channel
from onebit.files.units import seconds_in
from protocol.errors import OnebitError

_CODE = re.compile(r"(?i)[\da-f]{2,8}")
_MANY = 4  # nameless channels, which may be one signal instead


@dataclass(frozen=True)
class Columns:
    """The channels of a table, and its clock."""

    names: list[str]
    units: list[str]
    chosen: int = 0  # among those
    column: int = 0  # the same in the table
    time: int | None = None
    seconds: float | None = None  # in one unit of that column, if it is known
    stated_rate: float | None = None
    notices: list[str] = field(default_factory=list)


def interpret(
    layout: Layout, above: list[str], rows: list[list[str]], reading: InputOptions
) -> Columns:
    """From the lines above a table, and its first rows."""
    preamble = [
        split(COMMENT.sub("", line, 1) if COMMENT.match(line) else line, layout.separator)
        for line in above
        if not is_blank(line)
    ]
    values = {column: _values(layout, rows, column) for column in layout.numeric}
    headings, asked = best_headings(layout, above, preamble), reading.channel is not None
    channels, clocks = numbered_columns(layout, values, plain_headings(layout, preamble))
    doubts = doubtful(channels, clocks, values, headings, has_dates=bool(layout.dated))
    names = [headings.names.get(column) or str(index) for index, column in enumerate(channels)]
    signals = [index for index, column in enumerate(channels) if column not in doubts]
    unread = _unread(layout, headings)
    header = preamble[-1] if headings and preamble else []
    causes = unread + _empty(layout, header)
    if not channels or (causes and not (signals or asked)):
        cause = causes[0] if causes else "if one is the signal, rename it"
        raise OnebitError(f"its only numbers are times, indices or flags: {cause}")
    chosen = pick_channel(names, reading.channel) if asked else min(signals, default=0)
    column = channels[chosen]
    _check_radix(layout, rows, column, reading)
    if (before := layout.unread.get(column - 1)) and set(before) <= {"+", "-"}:
        raise OnebitError(f"column {column} holds only signs: print each next to its number")

    notices = _said(doubts, channels, names, chosen, asked) + unread
    notices += _empty(layout, header[:column])
    clocks += [other for other, doubt in doubts.items() if doubt == TIMES and other != column]
    time, seconds = _clock(layout, rows, clocks, values, headings, notices)
    if len(channels) >= _MANY and time is None and not (headings or doubts or asked):
        notices.append(
            f"each row is taken as one sample of {len(channels)} channels: if it holds consecutive "
            "samples, give `channel` rows"
        )

    beside = [[cell for c, cell in enumerate(row) if c not in layout.columns] for row in rows[:100]]
    statements = list(find_statements(above, preamble, beside))
    stated = stated_units(statements, len(channels))
    units = [headings.units.get(c) or unit for c, unit in zip(channels, stated, strict=True)]
    rate = stated_rate(statements, layout.point)
    return Columns(names, units, chosen, column, time, seconds, rate, notices)


def _values(layout: Layout, rows: list[list[str]], column: int) -> Samples:
    found = (layout.numeric[column].read(row[column]) for row in rows if column < len(row))
    return np.array([each[0] for each in found if each and abs(each[0]) < 1e150])


def _empty(layout: Layout, header: list[str]) -> list[str]:
    """A notice for the columns that have a name but hardly any values."""
    filled = {*layout.columns, *layout.unread}
    names = [name for column, name in enumerate(header) if name and column not in filled]
    return [f"column {listed(names)} has no values, or too few"] if names else []


def _said(
    doubts: dict[int, str], channels: list[int], names: list[str], chosen: int, asked: bool
) -> list[str]:
    """Notices of the doubt about the chosen channel, or else of those that were passed over."""
    if (column := channels[chosen]) in doubts:
        own = f"channel {names[chosen]}, in column {column + 1}, {doubts[column]}"
        return [own] if asked or len(channels) > 1 else []
    passed: dict[str, list[str]] = {}
    for index, (name, column) in enumerate(zip(names, channels, strict=True)):
        if column in doubts and not asked and (index < chosen or doubts[column] == TIMES):
            passed.setdefault(doubts[column], []).append(name)
    return [
        f"{'each of' if each[1:] else 'channel'} {listed(each)} {doubt}, so it was passed over"
        for doubt, each in passed.items()
    ]


def _unread(layout: Layout, headings: Headings) -> list[str]:
    """A notice for the filled columns that hold no numbers."""
    columns = [
        f"column {column + 1} ({headings.names.get(column) or repr(cells[0][:20])})"
        for column, cells in layout.unread.items()
    ]
    is_hex = any(
        all(BARE_HEX.fullmatch(unlabelled(c)) for c in cells) for cells in layout.unread.values()
    )
    text = f"{listed(columns)} could not be read as numbers"
    return [text + (f": {ASK_FOR_RADIX}" if is_hex else "")] if columns else []


def _check_radix(layout: Layout, rows: list[list[str]], column: int, reading: InputOptions) -> None:
    """Refuse to read as decimal what looks binary, or to pass over what looks like hex codes."""
    for other, codes in layout.unread.items():
        are_codes = len(set(codes)) > ENOUGH_ROWS and all(
            _CODE.fullmatch(unlabelled(c)) for c in codes
        )
        if are_codes and other < column and reading.channel is None and reading.base is None:
            raise OnebitError(f"column {other + 1} is not decimal: {ASK_FOR_RADIX}, or `channel`")
    cells = [unlabelled(row[column]) for row in rows if column < len(row)]
    is_open = reading.base is None and layout.numeric[column].radix == 10
    is_binary = all(re.fullmatch(r"[01]+", cell) for cell in cells) and len(set(cells)) > 2
    if is_open and is_binary and max(map(len, cells)) > 3:
        raise OnebitError(f"column {column + 1} may be binary: give `radix` binary or decimal")


def _clock(
    layout: Layout,
    rows: list[list[str]],
    clocks: list[int],
    values: dict[int, Samples],
    headings: Headings,
    notices: list[str],
) -> tuple[int | None, float | None]:
    """The column of times, and the seconds in its unit."""
    first = rows[0] if rows else []
    if layout.dated:
        return max(layout.dated, key=lambda c: c < len(first) and ":" in first[c]), 1.0
    for column in clocks:
        name, unit = headings.names.get(column, ""), headings.units.get(column, "")
        if headings and not name and np.all(values[column] % 1 == 0):
            notices.append(
                f"column {column + 1} is taken as an index, with gaps where rows are gone"
            )
        else:
            return column, seconds_in(unit or re.split(r"[_ ]", name.removesuffix("()"))[-1])
    return None, None
