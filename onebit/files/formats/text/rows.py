"""Stream one channel of a table, with its times: in bulk where it is plain, else cell by cell."""

import re
from dataclasses import replace
from difflib import SequenceMatcher

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.formats.text import cells
from onebit.files.formats.text.bulk import read_plain
from onebit.files.formats.text.columns import interpret
from onebit.files.formats.text.layout import ASK_FOR_RADIX, content_of, find_layout, is_rule
from onebit.files.formats.text.lines import COMMENT, Lines, is_blank, split
from onebit.files.formats.text.spelling import BARE_HEX, unlabelled
from onebit.files.formats.text.start import find_start, rows_in_preamble
from onebit.files.reading import InputOptions
from protocol.errors import OnebitError

_REMARK = re.compile(r" #(?!\d+:).*")  # but not "Sample #7: 512"
_ALIKE = 0.6  # the likeness of two titles, for the second to begin another run


class Rows:
    """Reads the head of a table at once, and the rest on demand."""

    def __init__(self, lines: Lines, reading: InputOptions) -> None:
        content = content_of(lines.head)
        if lines.bracketed:  # as a program prints a list
            reading = replace(reading, decimal=reading.decimal or "point")
        self._lines, self._layout = lines, find_layout(content, reading)
        layout, start = self._layout, find_start(self._layout, content)
        first, head = content[start.row][0] - 1, [text for _, text in lines.head]
        above, self._pending = [] if start.is_cut else head[:first], "\n".join(head[first:])
        rows = (split(text, layout.separator) for text in head[first:])
        self.columns = interpret(layout, above, list(filter(layout.is_data, rows)), reading)
        self._notices = [start.notice] if start.notice else rows_in_preamble(layout, above)
        self._notices += self.columns.notices
        self.timed = self.columns.time is not None and not lines.live
        self._wanted = [self.columns.column] + ([self.columns.time or 0] if self.timed else [])
        self._plain = all(c in layout.numeric and layout.numeric[c].is_plain for c in self._wanted)
        headers = (split(text.rstrip(",;\t "), layout.separator) for text in above[-2:])
        self._widest = max([layout.width, *map(len, headers)])
        self._titles = [text.strip() for _, text in content[: start.row]]
        self._passed: dict[str, tuple[int, int]] = {}  # by what lines were: the first, how many
        self._blank: int | None = None  # the first blank line since the last row
        self._held: OnebitError | None = None  # of a line that is a fault only if rows follow
        self._begun = self._ended = False
        self._epoch: float | None = None
        self.time_resolution = 0.0

    def notices(self) -> list[str]:
        """What was chosen or passed over, so far."""
        passed = (
            f"line {first}{f' and {count - 1:,} more' if count > 1 else ''}: passed over as {what}"
            for what, (first, count) in self._passed.items()
        )
        nul = ["its NUL bytes were left out"] if self._lines.has_nul else []
        return [*self._notices, *passed, *nul]

    def next_chunk(self) -> Samples | None:
        """Some rows of (value, time), or of values alone; None at the end."""
        text, self._pending = None if self._ended else self._pending or self._lines.more(), ""
        if text is None:
            return None
        lines, layout, values = self._lines, self._layout, None
        is_open = self._plain and lines.ends_whole and not (lines.live or self._held)
        if is_open and not self._is_ragged(split(text.partition("\n")[0], layout.separator)):
            values = read_plain(text, layout, self._wanted)
        if values is None:
            values = self._one_by_one(text.split("\n"))
        else:
            self._row_follows()
        if self.timed and not layout.dated:
            latest = text.rsplit("\n", 12)[-12:]
            self.time_resolution = max(self.time_resolution, self._finest_time(latest))
        return values

    def _pass_over(self, number: int, what: str, count: int = 1) -> None:
        first, before = self._passed.get(what, (number, 0))
        self._passed[what] = first, before + count

    def _row_follows(self) -> None:
        if self._held:
            raise self._held
        if self._blank and self._layout.width == 1:
            self._pass_over(self._blank, "empty, so a sample may be missing there")
        self._blank, self._begun = None, True

    def _finest_time(self, lines: list[str]) -> float:
        """The worth of the last digit of these lines' times."""
        column, layout = self._wanted[1], self._layout
        rows = (split(line, layout.separator) for line in lines)
        times = (layout.numeric[column].read(row[column]) for row in rows if len(row) > column)
        return min((time[1] for time in times if time), default=0.0)

    def _one_by_one(self, lines: list[str]) -> Samples:
        values, last = [], self._lines.number
        for number, line in enumerate(lines, last - len(lines) + 1):
            if is_blank(line):
                self._blank = self._blank or number
            elif COMMENT.match(line):
                self._pass_over(number, "a comment")
                self._blank = None
            elif not self._ended:
                row = split(_REMARK.sub("", line) if "#" in line else line, self._layout.separator)
                try:
                    parsed = self._parse(row, number)
                except OnebitError as error:
                    self._excuse(line, row, number, error)
                else:
                    self._row_follows()
                    values.append(parsed)
        if not self._lines.ends_whole and len(lines) > 3:
            self._check_last(lines[-12:], last)
        return np.array(values, float).reshape(-1, len(self._wanted))

    def _excuse(self, line: str, row: list[str], number: int, error: OnebitError) -> None:
        """Pass over a line that is no row, or raise its error."""
        layout, title = self._layout, self._titles[-1] if self._titles else ""
        has_numbers = layout.is_data(row) or layout.holds(row, layout.columns[0])
        self._blank = None
        if number == self._lines.number and not self._lines.ends_whole and self._is_cut(row):
            self._pass_over(number, "cut short")
        elif line.strip() in self._titles or is_rule(row):
            self._pass_over(number, "a rule, or the header again")
        elif (
            not has_numbers and " " in title and SequenceMatcher(None, title, line).ratio() > _ALIKE
        ):
            self._ended = True
            self._notices.append(
                f"it holds several runs, and only the first was read: the next begins at line "
                f"{number}, {line.strip()!r:.40}"
            )
        elif has_numbers and layout.width > 1 and len(row) > 1 and not any(row[self._wanted[0] :]):
            self._pass_over(number, "having no values")
            self._held = self._held or (error if self._begun else None)
        elif has_numbers or layout.width == 1:
            raise error
        else:
            self._pass_over(number, "text after the last row")
            self._held = self._held or error

    def _is_cut(self, row: list[str]) -> bool:
        """Whether a row that could not be read is the first part of one that could."""
        last, columns = len(row) - 1, self._layout.columns
        spelling, cell = self._layout.numeric.get(last), row[last]
        is_begun = (
            not spelling
            or spelling.label.startswith(cell.rstrip(":= -"))
            or spelling.read(cell + "0")
        )
        is_whole_before = all(self._layout.holds(row, c) for c in columns if c < last)
        return bool(is_begun and is_whole_before and last <= columns[-1])

    def _check_last(self, lines: list[str], number: int) -> None:
        """A last line with no line break may lack digits, which shows where the others agree."""
        rows = [row for line in lines if (row := split(line, self._layout.separator))]
        *others, last = [len(row[-1].partition(self._layout.point)[2]) for row in rows] or [0]
        is_used = rows and len(rows[-1]) == self._wanted[0] + 1 and self._layout.is_data(rows[-1])
        if is_used and len(set(others)) == 1 and last < others[0]:
            self._notices.append(f"line {number} is taken as a sample, but may be cut short")

    def _parse(self, row: list[str], number: int) -> list[float]:
        values = [self._value(row, column, number) for column in self._wanted]
        if self._is_ragged(row):
            raise OnebitError(
                f"line {number} has {len(row)} columns, but the table has {self._layout.width}"
            )
        return values

    def _is_ragged(self, row: list[str]) -> bool:
        """Too few cells, or a number too many: its values may then be in the wrong columns."""
        extra = row[self._widest : self._widest + 1]
        return len(row) <= max(self._layout.numeric) or any(
            cells.number(cell, self._layout.point) for cell in extra
        )

    def _value(self, row: list[str], column: int, number: int) -> float:
        cell, spelling = row[column] if column < len(row) else "", self._layout.numeric.get(column)
        if spelling is None and (when := cells.moment(cell)):
            self._epoch = when[0] if self._epoch is None else self._epoch
            self.time_resolution = min(self.time_resolution or np.inf, when[2])
            return when[0] - self._epoch + when[1]
        if spelling and (found := spelling.read(cell)) and np.isfinite(found[0]):
            return found[0]
        if cells.is_missing(cell):
            what = (
                "is over range" if "∞" in cell or "inf" in cell.lower() else "has a missing value"
            )
            raise OnebitError(
                f"line {number} {what}{f' ({cell})' if cell else ''} in column {column + 1}: "
                "fill it in, or pick another `channel`"
            )
        advice = (
            ASK_FOR_RADIX
            if BARE_HEX.fullmatch(unlabelled(cell))
            else "mend it, or give `decimal` or `channel`"
        )
        raise OnebitError(f"line {number} has {cell!r:.40} where a number should be: {advice}")
