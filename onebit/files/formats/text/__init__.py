"""Delimited text. `layout` finds the table, `columns` and `statements` say what it holds, `rows`
streams one column, and `timing` gets the rate from its times.
"""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.formats.text.rows import Rows, decoded
from onebit.files.formats.text.timing import rate_of
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording
from protocol.errors import OnebitError


def read(path: Path, reading: InputOptions, stack: ExitStack) -> Recording:
    """One column. It is parsed once into a temporary file, so its length does not matter."""
    rows = Rows(stack.enter_context(decoded(path.open("rb"))), reading)
    spool, width = stack.enter_context(tempfile.TemporaryFile()), 1 + rows.timed  # noqa: SIM115
    while (values := rows.next_chunk()) is not None:
        spool.write(np.ascontiguousarray(values).data)
    count = spool.tell() // (8 * width)
    if not count:
        raise OnebitError("it holds no numbers")

    def column(index: int, start: int, stop: int) -> Samples:
        spool.seek(8 * width * start)
        return np.fromfile(spool, float, width * (stop - start))[index::width].copy()

    columns, notices = rows.columns, rows.notices
    rate = columns.stated_rate
    if rows.timed:
        measured = rate_of(lambda start, stop: column(1, start, stop), count, rows.time_resolution)
        if measured is None and count > 1:
            rate = None
            notices.append("its times are uneven, so it has no sample rate")
        elif measured and (
            rate is None or (columns.seconds and abs(measured / columns.seconds / rate - 1) > 0.01)
        ):
            rate = measured / (columns.seconds or 1)
            if columns.seconds is None:
                notices.append("its times have no unit, and are taken as seconds")
    return Recording(
        (count,),
        lambda start, stop: column(0, start, stop),
        rate,
        rows.unit,
        columns.names,
        rows.channel,
        notices,
    )
