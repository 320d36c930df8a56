"""Delimited text, in steps that each know no vendor:

    lines       bytes to lines, and a line to cells
    layout      the separator, and each column's `spelling` of its numbers
    start       where the table begins
    headings    the columns' names and units; `statements` has what else the preamble says
    roles       which columns are clocks, counters or flags
    columns     the channel and the clock that are read
    rows        streams one channel, in `bulk` where it can; `flat` joins rows of several samples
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
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording
from onebit.files.timing import settle_rate
from protocol.errors import OnebitError


def rows_of(lines: Lines, reading: InputOptions) -> Rows | FlatRows:
    """The reader that suits the first lines."""
    return FlatRows(lines, reading) if is_flat(lines, reading) else Rows(lines, reading)


def read(path: Path, reading: InputOptions, stack: ExitStack) -> Recording:
    """One channel. It is parsed once into temporary files, so its length does not matter."""
    lines = stack.enter_context(closing(Lines(stack.enter_context(path.open("rb")))))
    rows = rows_of(lines, reading)
    table = rows.columns
    spools = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(1 + rows.timed)]  # noqa: SIM115
    # Freeing one large block makes glibc keep smaller ones for reuse. Otherwise it returns each
    # chunk's memory to the system, and the page faults take as long as the parsing.
    np.empty(2**21)
    while (values := rows.next_chunk()) is not None:
        for spool, part in zip(spools, values.T, strict=True):
            spool.write(np.ascontiguousarray(part).data)
    if not (count := spools[0].tell() // 8):
        raise OnebitError("it holds no numbers")

    def column(index: int, start: int, stop: int) -> Samples:
        spools[index].seek(8 * start)
        return np.fromfile(spools[index], float, stop - start)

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
