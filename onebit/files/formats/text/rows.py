"""A text with a row on each line: read in bulk where it is regular, and else line by line."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from decimal import Decimal
from difflib import SequenceMatcher
from functools import lru_cache
from itertools import pairwise

import numpy as np

from onebit.files.choice import ENOUGH_ROWS
from onebit.files.formats.text import cells, headings
from onebit.files.formats.text.bulk import read_regular
from onebit.files.formats.text.cells import ASK_FOR_RADIX, BARE_HEX, Spelling, unlabelled
from onebit.files.formats.text.headings import BIT_RANGE, Heading
from onebit.files.formats.text.layout import find_layout, find_start, is_rule
from onebit.files.formats.text.lines import COMMENT, Lines, form_of, is_blank, split
from onebit.files.reading import InputOptions
from onebit.files.table import Column, Rows, Table, Unread
from onebit.files.units import is_unit, symbol
from protocol.errors import OnebitError

_REMARK = re.compile(r" (#(?!\d+:)|//).*")  # but not "Sample #7: 512"
_ALIKE = 0.6  # the likeness of two titles, for the second to begin another run
_FEW_LINES = 50  # that may be passed over, however short the table
_DOUBLE_DIGITS = 15
_GAP = "garbled, so each is a gap of one sample"
_TRAILING = "text after the last row"


class TextTable(Table):
    """Whatever is passed over is counted in a notice."""

    def __init__(self, lines: Lines, reading: InputOptions) -> None:
        content = [x for x in lines.head if not (is_blank(x[1]) or COMMENT.match(x[1]))]
        if lines.bracketed:  # as a program prints a list
            reading = replace(reading, decimal=reading.decimal or "point")
        self._lines, self._layout, self._radix = lines, find_layout(content, reading), reading.base
        layout, (start, doubt) = self._layout, find_start(self._layout, content)
        first, head = content[start][0] - 1, [text for _, text in lines.head]
        above, self._text = [] if "cut short" in doubt else head[:first], "\n".join(head[first:])
        rows = (split(text, layout.separator) for text in head[first:])
        self._first_rows = list(filter(layout.is_data, rows))

        preamble = headings.preamble_of(layout, above)
        named = headings.find_headings(layout, preamble)
        beside = [
            [x for c, x in enumerate(row) if c not in layout.spellings]
            for row in self._first_rows[:100]
        ]
        statements = headings.statements_in(above, preamble, beside)
        self.rate = headings.stated_rate(statements, layout.point)
        self.units = headings.stated_units(statements)
        # A column of units says each row's, as a meter with several ranges writes them.
        self._unit_places = {c for c, x in layout.words.items() if all(map(is_unit, x))}
        self._unit_places &= {place + 1 for place in layout.spellings}
        self.columns = [self._column(c, named.get(c, Heading())) for c in layout.spellings]
        others = sorted({*layout.words, *named} - {*layout.spellings, *self._unit_places})
        self.unread = [self._unread(c, named.get(c, Heading()).name) for c in others]

        self._widest = max(layout.width - 1, *named, 0) + 1
        self._titles = [text.strip() for _, text in content[:start]]
        self._notices = [doubt] if doubt else []
        self._lost = self._rows_in_preamble(content[:start])
        self._passed: dict[str, tuple[int, int]] = {}  # by what lines were: the first, how many
        self._blanks = range(0)  # the blank lines since the last row
        self._held: OnebitError | None = None  # of a line that is a fault only if rows follow
        self._count, self._ended = 0, False

    def _cells(self, place: int) -> list[str]:
        return [row[place] for row in self._first_rows if place < len(row)]

    def _column(self, place: int, heading: Heading) -> Column:
        spelling, texts = self._layout.spellings[place], self._cells(place)
        values = [float(x) for x in map(spelling.read, texts) if x is not None]
        name, unit = spelling.label or heading.name, spelling.unit or heading.unit
        if place + 1 in self._unit_places:
            unit = symbol(self._layout.words[place + 1][0])
        bits = spelling.bits(texts)
        if (ends := BIT_RANGE.search(name)) and ends[2]:
            bits = abs(int(ends[1]) - int(ends[2])) + 1
        head = np.array([value for value in values if abs(value) < 1e150])
        return Column(
            place, head, name, unit, heading.text, spelling.radix, bits, spelling.is_dated
        )

    def _unread(self, place: int, name: str) -> Unread:
        if not (words := list(map(unlabelled, self._layout.words.get(place, [])))):
            return Unread(place, name, f"column {name} has no values, or too few", is_empty=True)
        if set(words) <= {"+", "-"} and place + 1 in self._layout.spellings:
            raise OnebitError(f"column {place + 1} holds only signs: print each next to its number")
        why = f"column {place + 1} ({name or repr(words[0][:20])}) could not be read as numbers"
        if not all(map(BARE_HEX.fullmatch, words)):
            return Unread(place, name, why)
        may_be_codes = len(set(words)) > ENOUGH_ROWS and max(map(len, words)) <= 8
        return Unread(
            place, name, f"{why}: {ASK_FOR_RADIX}", False, may_be_codes and not self._radix
        )

    def _rows_in_preamble(self, above: list[tuple[int, str]]) -> int:
        """How many lines above the table look like rows: its own, or those of another table."""
        layout = self._layout
        alike = [
            (number, text)
            for (number, text), (_, below) in pairwise(above)
            if (form_of(text) == form_of(below) and any(map(str.isalnum, text)))
            or (not text[:1].isalpha() and layout.is_data(split(text, layout.separator)))
        ]
        if alike and not self._notices:
            self._notices.append(
                f"the first {above[-1][0]:,} lines are taken as a preamble, though some may be "
                f"rows, such as line {alike[0][0]}, {alike[0][1].strip()!r:.40}"
            )
        return len(alike)

    def notices(self) -> list[str]:
        passed = (
            f"line {first} was passed over as {what}"
            if count == 1
            else f"{count:,} lines, from line {first} on, were passed over as {what}"
            for what, (first, count) in self._passed.items()
        )
        return [*self._notices, *passed, *["its NUL bytes were left out"] * self._lines.has_nul]

    def last_digit(self, time: Column) -> float:
        """With an exponent it grows with the value, so it is the coarser of those at the two ends."""
        spelling, place = self._layout.spellings[time.place], time.place
        last_rows = [
            split(line, self._layout.separator) for line in self._text.rsplit("\n", 12)[1:]
        ]
        exponents = []
        for rows in (self._first_rows[:12], last_rows):
            values = filter(None, (spelling.read(row[place]) for row in rows if place < len(row)))
            exponents.append(min((int(x.as_tuple().exponent) for x in values), default=-300))
        return 10.0 ** min(max(exponents), 300)

    def chunks(self, columns: list[Column], time: Column | None = None) -> Iterator[Rows]:
        lines, layout = self._lines, self._layout
        places = [column.place for column in ([*columns, time] if time else columns)]
        readers = [self._reader(column, False) for column in columns]
        readers += [self._reader(time, True)] if time else []
        converters = {
            c: read for c, (read, plain) in zip(places, readers, strict=True) if not plain
        }
        is_regular = not (lines.live or self._unit_places or len(set(places)) < len(places))
        text: str | None = self._text
        first = lines.number - self._text.count("\n")
        while text is not None:
            self._text, values, numbers = text, None, np.arange(first, lines.number + 1)
            row = split(text[: text.find("\n")], layout.separator)
            if is_regular and lines.ends_whole and not (self._held or self._is_ragged(row)):
                values = read_regular(text, layout, len(row), places, converters)
            if values is not None and len(values) == len(numbers):
                self._rows_follow(len(values))
                yield Rows(values, numbers)
            else:
                yield self._one_by_one(text.split("\n"), first, places, [x[0] for x in readers])
            first, text = lines.number + 1, None if self._ended else lines.more()
        lost = self._lost + self._passed.get(_TRAILING, (0, 0))[1]
        if lost > max(self._count, _FEW_LINES):
            raise OnebitError(
                f"{lost:,} of its lines are unlike the {self._count:,} that were taken for its "
                f"table: remove one kind or the other ({'; '.join(self.notices())})"
            )

    def _reader(self, column: Column, is_time: bool) -> tuple[Callable[[str], float], bool]:
        """A function from a cell to its value or NaN, and whether NumPy would do as well."""
        spelling, texts = self._layout.spellings[column.place], self._cells(column.place)
        bare = set(map(unlabelled, texts))
        is_binary = len(bare) > 2 and all(re.fullmatch(r"[01]+", cell) for cell in bare)
        if is_binary and spelling.radix == 10 and not self._radix and max(map(len, bare)) > 3:
            raise OnebitError(
                f"column {column.place + 1} may be binary: give `radix` binary or decimal"
            )
        if column.place + 1 in self._unit_places:
            spelling = replace(spelling, unit=column.unit)
        values = [x for x in map(spelling.read, texts[:50]) if x is not None and x.is_finite()]
        is_long = any(abs(x) > 1e8 and len(x.as_tuple().digits) > _DOUBLE_DIGITS for x in values)
        origin = values[0] if is_time and values and (is_long or column.is_dated) else Decimal(0)

        @lru_cache(maxsize=2**12)
        def read(cell: str) -> float:
            value = spelling.read(cell.strip())
            return math.nan if value is None or not value.is_finite() else float(value - origin)

        is_plain = spelling == Spelling(spelling.point) and not origin
        return read, is_plain and not cells.TRUTHS.keys() & set(map(str.lower, bare))

    def _pass_over(self, number: int, what: str, count: int = 1) -> None:
        first, before = self._passed.get(what, (number, 0))
        self._passed[what] = first, before + count

    def _rows_follow(self, count: int) -> None:
        if self._held:
            raise self._held
        if self._blanks and self._layout.width == 1:
            self._pass_over(self._blanks[0], "empty, so samples may be missing", len(self._blanks))
        self._blanks, self._count = range(0), self._count + count

    def _one_by_one(
        self, texts: list[str], first: int, places: list[int], readers: list[Callable[[str], float]]
    ) -> Rows:
        values, numbers = [], []
        for number, line in enumerate(texts, first):
            if is_blank(line):
                self._blanks = range(self._blanks.start or number, number + 1)
                continue
            row = split(_REMARK.sub("", line), self._layout.separator)
            if COMMENT.match(line):
                self._pass_over(number, "a comment")
            elif not self._ended:
                try:
                    values.append(self._parse(row, number, places, readers))
                except OnebitError as error:
                    if self._excuse(line, row, number, places[0], error):
                        values.append([math.nan] * len(places))
                        numbers.append(number)
                else:
                    self._rows_follow(1)
                    numbers.append(number)
            self._blanks = range(0)
        if not self._lines.ends_whole and len(texts) > 3:
            self._check_last(texts[-12:], places[0])
        return Rows(np.array(values, float).reshape(-1, len(places)), np.array(numbers, np.int64))

    def _parse(
        self, row: list[str], number: int, places: list[int], readers: list[Callable[[str], float]]
    ) -> list[float]:
        values = []
        for place, read in zip(places, readers, strict=True):
            cell = " ".join(row[place : place + 1 + (place + 1 in self._unit_places)])
            values.append(read(cell))
            if not math.isfinite(values[-1]):
                raise OnebitError(f"line {number} {_fault(cell, place)}")
        if self._is_ragged(row):
            raise OnebitError(
                f"line {number} has {len(row)} columns, but the table has {self._layout.width}"
            )
        return values

    def _is_ragged(self, row: list[str]) -> bool:
        """Too few cells, or a number too many: its values may then be in the wrong columns."""
        extra = (cells.number(x, self._layout.point) for x in row[self._widest : self._widest + 1])
        return len(row) <= max(self._layout.spellings) or any(x is not None for x in extra)

    def _excuse(
        self, line: str, row: list[str], number: int, place: int, error: OnebitError
    ) -> bool:
        """Pass over a line that is no row, or raise its error. Returns whether it is a gap."""
        layout, title = self._layout, self._titles[-1] if self._titles else ""
        has_numbers = layout.is_data(row) or layout.holds(row, min(layout.spellings))
        is_unknown = place < len(row) and cells.UNKNOWN.fullmatch(row[place])
        if number == self._lines.number and not self._lines.ends_whole and self._is_cut(row):
            self._pass_over(number, "cut short")
        elif line.strip() in self._titles or is_rule(row):
            self._pass_over(number, "a rule, or the header again")
        elif self._lines.live and self._count:
            self._pass_over(number, _GAP)
            return True
        elif (
            not has_numbers and " " in title and SequenceMatcher(None, title, line).ratio() > _ALIKE
        ):
            self._ended = True
            self._notices.append(
                f"it holds several runs, and only the first was read: the next begins at line "
                f"{number}, {line.strip()!r:.40}"
            )
        elif is_unknown or self._lines.live or (has_numbers and row[1:] and not any(row[place:])):
            self._pass_over(number, "having no values")
            self._held = self._held or (error if self._count else None)
        elif has_numbers or layout.width == 1:
            raise error
        else:
            self._pass_over(number, _TRAILING)
            self._held = self._held or error
        return False

    def _is_cut(self, row: list[str]) -> bool:
        """Whether a row that could not be read is the first part of one that could."""
        last, cell, spellings = len(row) - 1, "".join(row[-1:]), self._layout.spellings
        spelling = spellings.get(last)
        is_begun = (
            not spelling
            or spelling.is_dated
            or spelling.label.startswith(cell.rstrip(":= -"))
            or spelling.read(cell + "0") is not None
        )
        is_whole_before = all(self._layout.holds(row, c) for c in spellings if c < last)
        return is_begun and is_whole_before and last <= max(spellings)

    def _check_last(self, texts: list[str], place: int) -> None:
        """A last line with no line break may lack digits, which shows where the others agree."""
        rows = [row for line in texts if (row := split(line, self._layout.separator))]
        *others, last = [len(row[-1].partition(self._layout.point)[2]) for row in rows] or [0]
        is_used = rows and len(rows[-1]) == place + 1 and self._layout.is_data(rows[-1])
        if is_used and len(set(others)) == 1 and last < others[0]:
            number = self._lines.number
            self._notices.append(f"line {number} is taken as a sample, but may be cut short")


def _fault(cell: str, place: int) -> str:
    """What is wrong with a cell that could not be read."""
    if cells.is_missing(cell) or cells.UNKNOWN.fullmatch(cell):
        what = "is over range" if "∞" in cell or "inf" in cell.lower() else "has a missing value"
        return f"{what}{f' ({cell})' if cell else ''} in column {place + 1}: fill it in"
    advice = ASK_FOR_RADIX if BARE_HEX.fullmatch(unlabelled(cell)) else "mend it, or give `decimal`"
    return f"has {cell!r:.40} where a number should be: {advice}"
