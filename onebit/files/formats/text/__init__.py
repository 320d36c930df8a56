"""Text, in three stages that know no vendor. Where it could mean two things, the user is asked.

1. `protocol.encoding` turns bytes into text, and `lines` cuts that into lines and cells.
2. `rows`, or `flat` for a dump, makes a table of named, typed columns. `layout` finds how its rows
   are written, `cells` their values, and `headings` what the text around them says.
3. `onebit.files.choice` picks the channel and the time axis.
"""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from onebit.files.choice import Roles
from onebit.files.codes import joined
from onebit.files.formats.text.flat import FlatTable, is_flat
from onebit.files.formats.text.lines import Lines
from onebit.files.formats.text.rows import TextTable
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording
from onebit.files.table import Spool, Table
from onebit.files.timing import settle_rate
from protocol.encoding import opened_as_text


def table_of(lines: Lines, reading: InputOptions) -> Table:
    """The table that suits the first lines."""
    return FlatTable(lines, reading) if is_flat(lines, reading) else TextTable(lines, reading)


def open_table(path: Path, reading: InputOptions, stack: ExitStack) -> Table:
    """Of a file."""
    if path.suffix.lower() == ".hex" and reading.radix is None:
        reading = replace(reading, radix="hex")
    file = stack.enter_context(opened_as_text(stack.enter_context(path.open("rb"))))
    return table_of(Lines(file), reading)


def read(path: Path, reading: InputOptions, stack: ExitStack) -> Recording:
    """One channel. It is parsed once into temporary files, so its length does not matter."""
    table = open_table(path, reading, stack)
    roles = Roles(table)
    choice = roles.choose(reading.channel)
    time, seconds, guesses = (None, None, []) if reading.rate else roles.time_axis()
    samples, times, width = Spool(stack), Spool(stack), len(choice.columns)
    for values, _ in table.chunks(choice.columns, time):
        samples.append(joined(values[:, :width]))
        times.append(values[:, width:])
    rate, doubts = table.rate, list[str]()
    if time:
        rate, doubts = settle_rate(times.read, times.count, table.last_digit(time), seconds, rate)
    notices = [*table.notices(), *choice.notices, *guesses, *doubts]
    found = Recording((samples.count,), samples.read, rate, choice.unit, choice.names, choice.place)
    bits = choice.columns[0].bits if width == 1 else width
    axis = roles.names[time] if time and rate else ""
    return replace(found, notices=notices, time_axis=axis, bits=bits)
