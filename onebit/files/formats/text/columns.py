"""Which of a table's columns is time, which are channels, and which channel is read.

Programs pick channels by number, so which columns are numbered must never change: `_unnumbered`
is frozen. `why_no_signal` is free to grow, since it only moves the default, and says so.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.formats.text.headings import Headings, best_headings, plain_headings
from onebit.files.formats.text.layout import ASK_FOR_RADIX, Layout
from onebit.files.formats.text.lines import COMMENT, is_blank, split
from onebit.files.formats.text.spelling import BARE_HEX, unlabelled
from onebit.files.formats.text.statements import find_statements, stated_rate, stated_units
from onebit.files.formats.text.units import is_unit, seconds_in
from onebit.files.reading import InputOptions
from onebit.files.recording import listed, pick_channel
from protocol.errors import OnebitError

_TIME = re.compile(
    r"(?i)(?:elapsed |relative )?(?:time ?(?:stamp)?|date ?(?:time)?|zeit|temps|tiempo|seconds?"
    r"|x[-_ ](?:axis|value))(?:[_ ].*)?"
)
_INDEX = re.compile(
    r"(?i)index|idx|sequence|(?:sample|scan|point|row)[ _]?(?:no\.?|number|index|#)|#|no\.?"
)
_FLAG = re.compile(r"(?i).*(trig|flag|valid|marker)")
_ENOUGH_ROWS = 8  # to judge a column by its values
TIMES, COUNTER = "holds times", "is a counter"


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
    values = {
        column: np.array(
            [x[0] for row in rows if column < len(row) and (x := each.read(row[column]))]
        )
        for column, each in layout.numeric.items()
    }
    headings = best_headings(layout, above, preamble)
    channels, clocks = _numbered(layout, values, plain_headings(layout, preamble))
    doubts = _doubts(channels, clocks, values, headings, has_dates=bool(layout.dated))
    unread = _unread(layout, headings)
    names = [headings.names.get(column) or str(index) for index, column in enumerate(channels)]
    signals = [index for index, column in enumerate(channels) if column not in doubts]
    if not channels or (unread and not signals and reading.channel is None):
        cause = unread[0] if unread else "if one is the signal, rename it"
        raise OnebitError(f"its only numbers are times, indices or flags: {cause}")
    chosen = (
        pick_channel(names, reading.channel) if reading.channel is not None else (signals or [0])[0]
    )
    notices = _said(doubts, channels, names, chosen, asked=reading.channel is not None)
    _check_radix(layout, rows, channels[chosen], reading)
    clocks += [c for c, doubt in doubts.items() if doubt == TIMES and c != channels[chosen]]
    time, seconds = _clock(layout, rows, clocks, values, headings, notices)
    beside = [[cell for c, cell in enumerate(row) if c not in layout.columns] for row in rows[:100]]
    statements = list(find_statements(above, preamble, beside))
    stated = stated_units(statements, len(channels))
    units = [
        headings.units.get(column) or unit for column, unit in zip(channels, stated, strict=True)
    ]
    rate = stated_rate(statements, layout.point)
    return Columns(names, units, chosen, channels[chosen], time, seconds, rate, notices + unread)


def _numbered(
    layout: Layout, values: dict[int, Samples], plain: Headings
) -> tuple[list[int], list[int]]:
    """The columns that are channels, and the other ones that hold times."""
    channels, clocks = list[int](), list[int]()
    for column, spelling in layout.numeric.items():
        name = spelling.label or plain.names.get(column, "")
        unit = spelling.unit or plain.units.get(column, "")
        leading = not channels and column != max(layout.numeric)
        role = _unnumbered(name, unit, values[column], leading, bool(clocks or layout.dated))
        if role != COUNTER:
            (clocks if role else channels).append(column)
    return channels, clocks


def _unnumbered(name: str, unit: str, values: Samples, leading: bool, has_time: bool) -> str | None:
    """TIMES or COUNTER for a column that is no channel. A `leading` one precedes every channel."""
    steps = np.diff(values)
    one_way = np.all(steps >= 0) or np.all(steps <= 0)
    ordered = len(steps) > 0 and one_way and values[0] != values[-1]
    is_bare_t = name.lower() == "t" and ordered and not unit
    if _TIME.fullmatch(name) or (leading and seconds_in(unit)) or is_bare_t:
        return TIMES
    if _INDEX.fullmatch(name) or _INDEX.fullmatch(unit):
        return COUNTER
    if not (leading and ordered) or is_unit(unit):
        return None
    if len(steps) > 1 and np.all(np.abs(steps) == 1) and np.all(values % 1 == 0):
        return TIMES if seconds_in(name) else COUNTER
    even = len(steps) > 1 and np.ptp(steps) <= 1e-6 * np.abs(steps).max()
    long_and_nameless = len(steps) > 6 and name.lower() in ("", "x")
    return TIMES if not has_time and (even or long_and_nameless) else None


def _doubts(
    channels: list[int],
    clocks: list[int],
    values: dict[int, Samples],
    headings: Headings,
    has_dates: bool,
) -> dict[int, str]:
    """The channels that are hardly the signal, with the reason."""
    doubts: dict[int, str] = {}
    for place, column in enumerate(channels):
        name, unit = headings.names.get(column, ""), headings.units.get(column, "")
        leading = place == len(doubts) and place < len(channels) - 1
        may_be_time = leading or not (name or clocks or has_dates or len(channels) == 1)
        if any(np.array_equal(values[column], values[clock]) for clock in clocks):
            doubts[column] = "repeats the times"
        elif doubt := why_no_signal(values[column], name, unit, may_be_time):
            doubts[column] = doubt
    return doubts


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


def why_no_signal(values: Samples, name: str, unit: str, may_be_time: bool) -> str | None:
    """What a channel is instead, to judge by its name and first values; None if it may be one."""
    steps, whole = np.diff(values), bool(np.all(values % 1 == 0))
    rises = len(steps) > 0 and np.mean(steps >= 0) > 0.9
    if _TIME.fullmatch(name) or (rises and seconds_in(unit or name)):
        return TIMES
    if len(values) < _ENOUGH_ROWS or is_unit(unit):
        return None
    step = np.median(steps)
    if whole and step == 1 and np.mean(steps == 1) >= 0.7 and np.all((steps >= 0) | (steps < -1)):
        return COUNTER
    if whole and (
        not steps.any() or (set(values) <= {0, 1} and (_FLAG.match(name) or values.sum() == 1))
    ):
        return "is a flag, or constant in its first rows"
    if may_be_time and step > 0 and np.mean(np.abs(steps / step - 1) <= 0.5) > 0.9:
        return TIMES if steps.min() >= 0 else COUNTER
    return None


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
    """Refuse to read as decimal what looks binary."""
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
