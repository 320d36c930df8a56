"""A log's header, and the records that follow it."""

from collections.abc import Iterator

from protocol import records
from protocol.errors import FormatError
from protocol.log_format import Damage
from protocol.log_reader import LogReader
from protocol.records import Header, Record


def read_header(reader: LogReader) -> Header:
    """The first record of a log."""
    first = next(iter(reader), None)
    if first is None:
        state = "is empty" if reader.size == 0 else "ends before its header does"
        raise FormatError(f"{reader.path} {state}, so it is no log that can be read")
    if not isinstance(first, Header):
        raise FormatError(f"the header of {reader.path} is damaged, so nothing in it can be read")
    return first


def reference_records(reader: LogReader) -> Iterator[Record]:
    """The rest of a log that serves as a reference: damage or a missing end is refused."""
    for entry in reader:
        if isinstance(entry, Damage):
            raise FormatError(f"{reader.path} is damaged at byte {entry.start:,}")
        yield entry
        if isinstance(entry, records.End):
            return
    raise FormatError(f"{reader.path} is unfinished, so it is no reference past its last batch")
