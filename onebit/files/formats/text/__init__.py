"""Delimited text, in steps that each know no vendor:

    lines       bytes to lines, and a line to cells
    layout      the separator, and each column's `spelling` of its numbers
    start       where the table begins
    headings    the columns' names and units; `statements` has what else the preamble says
    roles       which columns are clocks, counters or flags
    columns     the channel and the clock that are read
    rows        streams one channel; `flat` does so for several samples per row
    timing      the rate, from the times

Where the text could mean two things, the user is asked. Whatever is passed over is in a notice.
"""

import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.formats.text.flat import FlatRows, is_flat
from onebit.files.formats.text.lines import Lines
from onebit.files.formats.text.rows import Rows
from onebit.files.formats.text.timing import settle_rate
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording
from protocol.errors import OnebitError


def rows_of(lines: Lines, reading: InputOptions) -> Rows | FlatRows:
    """The reader that suits the first lines."""
    return FlatRows(lines, reading) if is_flat(lines, reading) else Rows(lines, reading)


def read(path: Path, reading: InputOptions, stack: ExitStack) -> Recording:
    """One channel. It is parsed once into a temporary file, so its length does not matter."""
    lines = stack.enter_context(closing(Lines(stack.enter_context(path.open("rb")))))
    rows = rows_of(lines, reading)
    table = rows.columns
    spool, width = stack.enter_context(tempfile.TemporaryFile()), 1 + rows.timed  # noqa: SIM115
    while (values := rows.next_chunk()) is not None:
        spool.write(np.ascontiguousarray(values).data)
    count = spool.tell() // (8 * width)
    if not count:
        raise OnebitError("it holds no numbers")

    def column(index: int, start: int, stop: int) -> Samples:
        spool.seek(8 * width * start)
        return np.fromfile(spool, float, width * (stop - start))[index::width].copy()

    rate, notices = table.stated_rate, rows.notices()
    if isinstance(rows, Rows) and rows.timed and not reading.rate:
        times = (lambda start, stop: column(1, start, stop)), count, rows.time_resolution
        rate, doubts = settle_rate(*times, table.seconds, rate)
        notices += doubts
    return Recording(
        (count,),
        lambda start, stop: column(0, start, stop),
        rate,
        table.units[table.chosen],
        table.names,
        table.chosen,
        notices,
    )
