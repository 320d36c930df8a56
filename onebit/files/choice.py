"""What a column is: a clock, a counter, a flag or a signal.

Programs pick channels by number, so which columns are numbered must never change: `_unnumbered`
is frozen. `why_no_signal` is free to grow, since it only moves the default, and says so.
"""

import re

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.formats.text.headings import Headings
from onebit.files.formats.text.layout import Layout
from onebit.files.units import is_unit, seconds_in

_TIME = re.compile(
    r"(?i)(?:elapsed |relative )?(?:time ?(?:stamp)?|date ?(?:time)?|zeit|temps|tiempo|seconds?"
    r"|x[-_ ](?:axis|value))(?:[_ ].*)?"
)
_INDEX = re.compile(
    r"(?i)index|idx|sequence|(?:sample|scan|point|row)[ _]?(?:no\.?|number|index|#)|#|no\.?"
)
_FLAG = re.compile(r"(?i).*(trig|flag|valid|marker)")
ENOUGH_ROWS = 8  # to judge a column by its values
_MOST_TURNS = 8  # rows in a cycle, beyond which it is more likely a counter that wraps
TIMES, COUNTER = "holds times", "is a counter"


def numbered_columns(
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


def doubtful(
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
        elif leading and (turns := _turns(values[column], values[channels[-1]])):
            doubts[column] = (
                f"{COUNTER} to {turns} (if it names inputs, the rows mix {turns} signals)"
            )
        elif doubt := why_no_signal(values[column], name, unit, may_be_time):
            doubts[column] = doubt
    return doubts


def _turns(values: Samples, last: Samples) -> int:
    """The length of a short cycle such as 0, 1, 2, 0, … beside a richer column; or else 0."""
    count = len(set(values))
    if not 1 < count <= min(_MOST_TURNS, len(values) // ENOUGH_ROWS, len(set(last)) // 2):
        return 0
    return count if np.all(np.diff(values) % count == 1) and np.ptp(values) < count else 0


def why_no_signal(values: Samples, name: str, unit: str, may_be_time: bool) -> str | None:
    """What a channel is instead, to judge by its name and first values; None if it may be one."""
    steps, whole = np.diff(values), bool(np.all(values % 1 == 0))
    rises = len(steps) > 0 and np.mean(steps >= 0) > 0.9
    if _TIME.fullmatch(name) or (rises and seconds_in(unit or name)):
        return TIMES
    if len(values) < ENOUGH_ROWS or is_unit(unit):
        return None
    step = np.median(steps)
    onward = steps * step  # of a counter, whether it counts up or down
    if whole and abs(step) == 1 and np.mean(onward == 1) >= 0.7 and not np.any(onward == -1):
        return COUNTER
    if not steps.any() or (set(values) <= {0, 1} and (_FLAG.match(name) or values.sum() == 1)):
        return "is a flag, or constant in its first rows"
    if may_be_time and step > 0 and np.mean(np.abs(steps / step - 1) <= 0.5) > 0.9:
        return TIMES if steps.min() >= 0 else COUNTER
    return None
