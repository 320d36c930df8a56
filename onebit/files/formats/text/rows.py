"""Stream one channel of a table, with its times: in bulk where it is plain, else cell by cell."""

import codecs
import io
import warnings
from typing import BinaryIO

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.formats.text import cells
from onebit.files.formats.text.columns import interpret
from onebit.files.formats.text.layout import COMMENT, Line, find_layout, split
from onebit.files.reading import InputOptions
from onebit.files.recording import pick_channel
from protocol.errors import OnebitError

MAX_LINE = 2**20
_CHUNK, _HEAD_CHARACTERS = 2**18, 2**22
_HEAD_ROWS, _LIVE_HEAD_ROWS = 2000, 16


def decoded(file: BinaryIO) -> io.TextIOWrapper:
    """The text of a buffered file, in UTF-8, UTF-16 or Latin-1, with any line ending."""
    head = file.peek(4096)[:4096]  # type: ignore[attr-defined]
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in head:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    else:
        encoding = "cp1252" if "\ufffd" in head.decode(errors="replace")[:-1] else "utf-8-sig"
    sample = head.decode(encoding, "replace")
    garbled = sum(not c.isprintable() and c not in "\t\r\n\xa0\ufeff" for c in sample)
    only_like_utf_16 = b"\0" in head and sum(map(str.isascii, sample)) < 0.8 * len(sample)
    if garbled > 1 + len(sample) / 100 or only_like_utf_16:
        file.close()
        raise OnebitError(
            "it is neither text nor a format that onebit reads. Pipe raw samples to - with `raw`"
        )
    return io.TextIOWrapper(file, encoding, errors="replace")


class Rows:
    """Reads the head of a table at once, and the rest on demand."""

    def __init__(self, file: io.TextIOWrapper, reading: InputOptions, live: bool = False) -> None:
        self._file, self._live = file, live
        head = self._read_head()
        self._layout, start = find_layout(head, reading.decimal)
        layout, lines = self._layout, [text for _, text in head]
        above, rest = lines[:start], lines[start:]
        body = [row for text in rest if layout.is_data(row := split(text, layout.separator))]
        self.columns = interpret(layout, above, body)
        self.channel = pick_channel(self.columns.names, reading.channel)
        self.unit = self.columns.units[self.channel]
        self.timed = self.columns.time is not None and not live
        self._wanted = [self.columns.channels[self.channel]]
        if self.timed:
            self._wanted.append(self.columns.time or 0)
        headings = (split(text.rstrip(",;\t "), layout.separator) for text in above[-2:])
        self._widest = max([layout.width, *map(len, headings)])
        self._pending, self._number = "".join(f"{text}\n" for text in rest), start
        self._footer: OnebitError | None = None
        self._epoch: float | None = None
        self.notices: list[str] = []
        self.time_resolution = 0.0

    def _read_head(self) -> list[Line]:
        """Enough lines to work the table out from."""
        head: list[Line] = []
        size, rows_wanted = 0, _LIVE_HEAD_ROWS if self._live else _HEAD_ROWS
        while size < _HEAD_CHARACTERS and rows_wanted and (line := self._line(len(head))):
            head.append((len(head) + 1, line.rstrip("\n").lstrip("\ufeff")))
            size += len(line)
            rows_wanted -= line.lstrip(' \t,;|"+-−.')[:1].isdigit()
        return head

    def _line(self, before: int) -> str:
        line = self._file.readline(MAX_LINE + 1)
        if len(line) > MAX_LINE:
            raise OnebitError(f"line {before + 1} is longer than the limit of 1 MiB")
        return line

    def next_chunk(self) -> Samples | None:
        """Some rows of (value, time), or of values alone; None at the end."""
        text, self._pending = self._pending, ""
        if not text:
            text = "" if self._live else self._file.read(_CHUNK)
            text += self._line(self._number + text.count("\n"))
        if not text:
            if self._footer:
                self.notices.append("the text after the last row of numbers was passed over")
            return None
        lines = text.removesuffix("\n").split("\n")
        may_be_plain = not (self._footer or self._live or self._layout.dated)
        values = self._in_bulk(text, lines) if may_be_plain else None
        if values is None:
            values = self._one_by_one(lines)
        if self.timed and not self._layout.dated:
            self.time_resolution = max(self.time_resolution, self._finest_time(lines[-12:]))
        self._number += len(lines)
        return values

    def _finest_time(self, lines: list[str]) -> float:
        """The worth of the last digit of these lines' times."""
        column, layout = self._wanted[1], self._layout
        rows = (split(line, layout.separator) for line in lines)
        times = (cells.number(row[column], layout.point) for row in rows if len(row) > column)
        return min((time[1] for time in times if time), default=0.0)

    def _in_bulk(self, text: str, lines: list[str]) -> Samples | None:
        separator, point = self._layout.separator, self._layout.point
        if separator and text.count(separator) != len(lines) * lines[0].count(separator):
            return None
        ambiguous = point == "," and (separator == "," or "." in text)
        if ambiguous or self._is_ragged(split(lines[0], separator)):
            return None
        plain = text.replace(",", ".").split("\n") if point == "," else lines
        try:
            with warnings.catch_warnings(action="ignore"):
                # Without a separator only reading every column shows that none is missing.
                columns = self._wanted if separator else None
                values = np.loadtxt(
                    plain,
                    delimiter=separator,
                    usecols=columns,
                    comments=None,
                    quotechar='"',
                    ndmin=2,
                )
        except ValueError:
            return None
        if not separator:
            if values.shape[1] != self._layout.width:
                return None
            values = values[:, self._wanted]
        return values if np.isfinite(values).all() and values.size else None

    def _one_by_one(self, lines: list[str]) -> Samples:
        layout, values = self._layout, []
        for number, line in enumerate(lines, self._number + 1):
            row = split(line.partition(" #")[0], layout.separator)
            if not line.strip(' \t,;|"\x1a') or COMMENT.match(line):
                continue
            try:
                parsed = [self._value(row, column, number) for column in self._wanted]
            except OnebitError as error:
                if (
                    layout.width == 1
                    or layout.is_data(row)
                    or layout.holds(row, min(layout.numeric + layout.dated))
                ):
                    raise
                self._footer = self._footer or error  # unless numbers follow
                continue
            if self._footer:
                raise self._footer
            if self._is_ragged(row):
                raise OnebitError(
                    f"line {number} has {len(row)} columns, but the table has {layout.width}"
                )
            values.append(parsed)
        return np.array(values, float).reshape(-1, len(self._wanted))

    def _is_ragged(self, row: list[str]) -> bool:
        """Too few cells, or a number too many: its values may then be in the wrong columns."""
        extra = row[self._widest : self._widest + 1]
        return len(row) <= max(self._layout.numeric) or any(
            cells.number(cell, self._layout.point) for cell in extra
        )

    def _value(self, row: list[str], column: int, number: int) -> float:
        cell = row[column] if column < len(row) else ""
        if column in self._layout.dated and (when := cells.moment(cell)):
            self._epoch = when[0] if self._epoch is None else self._epoch
            self.time_resolution = min(self.time_resolution or np.inf, when[2])
            return when[0] - self._epoch + when[1]
        if (found := cells.number(cell, self._layout.point)) and np.isfinite(found[0]):
            return found[0]
        if cells.is_missing(cell):
            raise OnebitError(
                f"line {number} has a missing value{f' ({cell})' if cell else ''} "
                f"in column {column + 1}: "
                "fill it in, or pick another `channel`"
            )
        raise OnebitError(
            f"line {number} has {cell!r:.40} where a number should be: "
            "mend it, or give `decimal` or `channel`"
        )
