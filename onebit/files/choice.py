"""The one choice of a table's channel and its time axis.

Each column has a role. Times and indices have no channel number. The default is the first signal,
and any column can be asked for by its name, whatever its role.
"""

import re
from dataclasses import dataclass

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.recording import Channel, listed, pick_channel
from onebit.files.table import Column, Table
from onebit.files.units import is_unit, seconds_in
from protocol.errors import OnebitError

SIGNAL, TIMES, INDEX, SWEEP = "", "holds times", "is an index", "is an even sweep"
COUNTER, DURATION, FLAG = "is a counter", "holds durations", "is a flag, or constant at first"
_UNNUMBERED = (TIMES, INDEX, SWEEP)
BITS = "bits"  # the channel that joins columns of bits into codes
FEWEST_BITS = 4  # columns of 0 and 1, for them to be a code
ENOUGH_ROWS = 8  # to judge a column by its values
_MOST_TURNS = 8  # rows in a cycle, beyond which it is more likely a counter that wraps
_MANY = 4  # nameless channels, which may be one signal instead
_EPOCH = 1e9, 4.2e9  # seconds since 1970, from 2001 to 2103

_TIME = re.compile(r"(?i)time ?(stamp)?|date ?(time)?|x[-_ ](axis|value)")
_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "elapsed", "epoch", "zeit", "temps"}
_TIME_WORDS |= {"tiempo", "unix", "utc"}
_DURATION_WORDS = {"duration", "dt", "interval", "latency"}
_INDEX = re.compile(
    r"(?i)index|idx|sequence|(?:sample|scan|point|row)[ _]?(?:no\.?|number|index|#)|#|no\.?"
)
_CONTROL = re.compile(
    r"(?i).*(trig|flag|valid|marker|clk|clock|strobe|ready|rdy|done|sync|enable|reset"
    r"|(?<![a-z])n?(cs|eoc|en|rst)(?![a-z]))"
)


@dataclass(frozen=True)
class Choice:
    """What is read from a table."""

    columns: list[Column]  # the channel; or its bits, MSB first
    names: list[str]  # of the numbered channels, and then of the chosen one if it has no number
    channel: int  # among those
    unit: str
    notices: list[str]


def roles_of(columns: list[Column]) -> dict[Column, str]:
    """What each column holds, to judge by its name and its first values."""
    roles: dict[Column, str] = {}
    for column in columns:
        roles[column] = _role_by_name(column) or _role_by_values(column, columns, roles)
    return roles


def _words(column: Column) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-zµ]+|[A-Z]+", column.name)]


def _role_by_name(column: Column) -> str:
    steps, words = np.diff(column.head), _words(column)
    one_way = len(steps) > 0 and max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.75
    has_other_unit = is_unit(column.unit) and not seconds_in(column.unit)
    if column.is_dated or _TIME.fullmatch(column.name):
        return TIMES
    if _INDEX.fullmatch(column.name) or _INDEX.fullmatch(column.unit):
        return INDEX
    if _DURATION_WORDS & set(words):
        return DURATION
    is_timed = seconds_in(column.unit) or (_TIME_WORDS & set(words) and not has_other_unit)
    is_unit_name = len(words) == 1 and len(column.name) > 1 and seconds_in(words[0])
    return TIMES if (is_timed or is_unit_name) and one_way and steps.any() else SIGNAL


def _role_by_values(column: Column, columns: list[Column], before: dict[Column, str]) -> str:
    values, steps = column.head, np.diff(column.head)
    if len(steps) < 2:
        return SIGNAL
    if any(np.array_equal(values, c.head) for c, role in before.items() if role == TIMES):
        return TIMES
    step, is_whole = np.median(steps), not np.any(values % 1)
    is_long, onward = len(values) >= ENOUGH_ROWS, steps * np.sign(step)
    counts = is_whole and abs(step) == 1 and np.mean(onward == 1) >= 0.7 and -1 not in onward
    is_even = step != 0 and np.ptp(steps) <= 1e-6 * abs(step)
    is_steady = is_long and step > 0 and np.mean(np.abs(steps / step - 1) <= 0.5) > 0.9
    is_ordered = step != 0 and onward.min() >= 0
    is_nameless = column.name.lower() in ("", "x") and not is_unit(column.unit)
    leads = SIGNAL not in before.values() and column is not columns[-1]
    if leads and is_ordered and is_whole and not column.name and any(c.name for c in columns):
        return INDEX  # as pandas writes it, perhaps with gaps
    if counts and not is_unit(column.unit) and (is_long or (leads and is_even)):
        return INDEX if leads and is_even else COUNTER
    may_be_time = is_even or is_steady or (leads and is_long)
    if is_nameless and is_ordered and may_be_time and TIMES not in before.values():
        return TIMES if leads or (is_long and before) else SIGNAL
    if leads and is_even and not before:
        return SWEEP
    if not is_long or is_unit(column.unit):
        return SIGNAL
    if leads and is_steady and is_whole:
        return COUNTER
    is_mark = set(values) <= {0, 1} and (is_control(column) or values.sum() == 1)
    return FLAG if is_mark or not steps.any() else _turns(column, columns[-1]) if leads else SIGNAL


def _turns(column: Column, last: Column) -> str:
    """A short cycle such as 0, 1, 2, 0, … beside a richer column."""
    values, count = column.head, len(set(column.head))
    most = min(_MOST_TURNS, len(values) // ENOUGH_ROWS, len(set(last.head)) // 2)
    if 1 < count <= most and np.all(np.diff(values) % count == 1) and np.ptp(values) < count:
        return f"{COUNTER} to {count} (if it names inputs, the rows mix {count} signals)"
    return SIGNAL


def is_control(column: Column) -> bool:
    """Whether its name is that of a clock, a strobe or a flag."""
    return bool(_CONTROL.match(column.name))


def is_bit(values: Samples) -> bool:
    """Whether they are all 0 and 1, or all ±1."""
    return bool(np.isin(values, (0, 1)).all() or np.isin(values, (-1, 1)).all())


def channels_of(roles: dict[Column, str]) -> list[Column]:
    """The columns that have channel numbers."""
    return [column for column, role in roles.items() if role not in _UNNUMBERED]


def names_of(roles: dict[Column, str]) -> dict[Column, str]:
    """Of every column, the numbered ones first."""
    names = {c: c.name or str(index) for index, c in enumerate(channels_of(roles))}
    others = (c for c in roles if c not in names)
    return names | {c: c.name or ("time" if roles[c] == TIMES else "index") for c in others}


def pick_column(table: Table, roles: dict[Column, str], wanted: Channel) -> Column:
    """The column with this name, or else the channel with this number."""
    names, folded = names_of(roles), str(wanted).casefold()
    if written := [c for c in names if c.heading != c.name and c.heading.casefold() == folded]:
        return written[0]
    if folded not in map(str.casefold, names.values()) and (
        unread := [each for each in table.unread if each.name.casefold() == folded]
    ):
        raise OnebitError(unread[0].why)
    return list(names)[pick_channel(list(names.values()), wanted, len(channels_of(roles)))]


def time_axis(roles: dict[Column, str]) -> tuple[Column | None, float | None, list[str]]:
    """The column of times, the seconds in its unit if that is known, and a notice of a guess."""
    times = [column for column, role in roles.items() if role == TIMES]
    if dated := [column for column in times if column.is_dated]:
        return max(dated, key=lambda column: len(set(column.head))), 1.0, []
    for column in times:
        units = [column.unit, *(word for word in _words(column) if word not in ("min", "h"))]
        if seconds := next(filter(None, map(seconds_in, units)), None):
            return column, seconds, []
    for unit in ("seconds", "milliseconds", "microseconds", "nanoseconds"):
        seconds = seconds_in(unit) or 1
        if epochs := [c for c in times if _EPOCH[0] <= c.head[:1].sum() * seconds < _EPOCH[1]]:
            return epochs[0], seconds, [f"its times are taken as {unit} since 1970"]
    return (times[0] if times else None), None, []


def choose(table: Table, roles: dict[Column, str], wanted: Channel) -> Choice:
    """The channel that is asked for, or else the first signal."""
    names, channels = names_of(roles), channels_of(roles)
    numbered = [names[column] for column in channels]
    bits = [c for c in channels if is_bit(c.head) and not is_control(c)]
    if wanted == BITS and BITS not in names.values() and len(bits) > 1:
        return Choice(bits, [*numbered, BITS], len(channels), "", [])
    if wanted is None:
        column, notices = _default(table, roles, bits)
    else:
        column = pick_column(table, roles, wanted)
        said = f"channel {names[column]}, in column {column.place + 1}, {roles[column]}"
        notices = [said] if roles[column] else []
    notices += [u.why for u in table.unread if not u.is_empty or u.place < column.place]
    if column not in channels:
        return Choice([column], [*numbered, names[column]], len(channels), column.unit, notices)
    # A list of units is for the channels, or for all the columns. Or else its first serves all.
    lists = [each for each in (channels, table.columns) if len(each) == len(table.units)]
    stated = table.units[lists[0].index(column)] if lists else "".join(table.units[:1])
    return Choice([column], numbered, channels.index(column), column.unit or stated, notices)


def _default(
    table: Table, roles: dict[Column, str], bits: list[Column]
) -> tuple[Column, list[str]]:
    """The first signal, and a notice of the columns before it. Refuses what leaves a doubt."""
    names, channels = names_of(roles), channels_of(roles)
    signals = [column for column in channels if roles[column] == SIGNAL]
    if not channels or (table.unread and not signals):
        cause = (
            table.unread[0].why if table.unread else "if one is the signal, give it as `channel`"
        )
        raise OnebitError(f"its only numbers are times, indices or flags: {cause}")
    column = (signals or channels)[0]
    if column in bits and len(bits) >= FEWEST_BITS:
        raise refuse_bits(len(bits))
    if codes := [u for u in table.unread if u.may_be_codes and u.place < column.place]:
        raise OnebitError(f"{codes[0].why}, or `channel`")
    passed: dict[str, list[str]] = {}
    for other, role in roles.items():
        is_plain = (
            role == TIMES or (role == INDEX and not other.name) or _role_by_name(other) == INDEX
        )
        if other.place < column.place and not is_plain:
            passed.setdefault(role, []).append(names[other])
    said = [f"{'each of ' * bool(each[1:])}{listed(each)} {role}" for role, each in passed.items()]
    if said:
        return column, [f"channel {names[column]} is taken, since {'; '.join(said)}"]
    if len(signals) == len(roles) >= _MANY and not any(each.name for each in roles):
        return column, [
            f"each row is taken as one sample of {len(roles)} channels: if it holds consecutive "
            "samples, give `channel` rows"
        ]
    return column, []


def refuse_bits(count: int) -> OnebitError:
    """For a matrix of bits, of which one alone is hardly the signal."""
    return OnebitError(
        f"each row has {count} bits: give `channel` {BITS} to read them as one code, MSB first, "
        "or give one column. For a converter's decisions, use onebit import"
    )


def joined(values: Samples) -> Samples:
    """The one column of these rows, or the code that their bits make."""
    if values.shape[1] == 1:
        return values[:, 0]
    if not is_bit(values[~np.isnan(values)]):
        raise OnebitError("a column of bits has other values than 0 and 1")
    return np.asarray(values.clip(0) @ 2.0 ** np.arange(values.shape[1])[::-1])
