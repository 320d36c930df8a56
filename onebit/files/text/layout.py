"""Find the table in the first lines of a text: its separator, decimal mark, columns and start."""

import csv
import re
from dataclasses import dataclass
from itertools import groupby

from onebit.files.text import cells
from protocol.errors import OnebitError

Line = tuple[int, str]  # its number, from 1, and its text
COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|\w+[!?])|%|//|!)")
_SEPARATORS = ("\t", ";", "|", ",", None)  # None is any run of spaces
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def split(line: str, separator: str | None) -> list[str]:
    """A line's cells, without quotes or padding."""
    if separator is None:
        return [
            cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [(\[][^\s)\]]*[)\]])?', line)
        ]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


@dataclass(frozen=True)
class Layout:
    """How the rows of numbers are written."""

    separator: str | None
    point: str
    numeric: tuple[int, ...]  # the columns that hold numbers
    dated: tuple[int, ...]  # those that hold dates or times of day
    stray: int  # columns that look like numbers but are none, which speaks against this layout
    width: int  # up to the last column that is mostly filled

    def holds(self, row: list[str], column: int) -> bool:
        """Whether a cell is what its column's cells should be."""
        if column >= len(row):
            return False
        return bool(
            cells.moment(row[column])
            if column in self.dated
            else cells.number(row[column], self.point)
        )

    def is_data(self, row: list[str]) -> bool:
        """Whether a row belongs to the table, even if values are missing from it."""
        columns = self.numeric + self.dated
        filled = [c for c in columns if c < len(row) and not cells.is_missing(row[c])]
        marked = len(columns) == 1 and any(row)  # the one value is something like NaN
        return all(self.holds(row, c) for c in filled) and (
            2 * len(filled) >= len(columns) or marked
        )


def find_layout(lines: list[Line], decimal: str | None) -> tuple[Layout, int]:
    """The layout, and the index among `lines` of the table's first row."""
    content = [line for line in lines if line[1].strip(' \t,;|"') and not COMMENT.match(line[1])]
    body = _body(content)
    layouts = [
        layout
        for separator in _SEPARATORS
        if separator is None
        or 2 * sum(separator in text for _, text in body) > len(body)
        or (separator == "," and "," in "".join(text for _, text in body[:1]))
        for point in ({"point": ".", "comma": ","}[decimal] if decimal else ".,")
        if (layout := _measure(body, separator, point)).numeric
    ]
    if not layouts:
        raise OnebitError("it holds no numbers")
    fewest = min(layout.stray for layout in layouts)
    layouts = [layout for layout in layouts if layout.stray == fewest]
    layout = _settle_commas(layouts, content, body, decimal)
    return layout, lines.index(content[_start(layout, content)])


def _body(content: list[Line]) -> list[Line]:
    """Lines that are surely rows: the last of the longest run in which each has a number."""
    has_number = re.compile(r"(?<![\w#])\d")
    runs = [
        list(run)
        for found, run in groupby(content, lambda line: bool(has_number.search(line[1])))
        if found
    ]
    if not runs:
        return []
    worded = re.compile(
        r"\W*[^\W\d]"
    )  # as a preamble's lines are, and a few that stand beside rows
    run = max(reversed(runs), key=lambda run: sum(not worded.match(text) for _, text in run))
    return ([line for line in run if not worded.match(line[1])] or run[len(run) // 2 :])[-200:]


def _measure(body: list[Line], separator: str | None, point: str) -> Layout:
    rows = [split(text, separator) for _, text in body]
    numeric, dated, stray, width = [], [], 0, 0
    for column in range(max(map(len, rows), default=0)):
        filled = [
            row[column] for row in rows if column < len(row) and not cells.is_missing(row[column])
        ]
        if 2 * len(filled) < len(rows):
            stray += (
                sum(column >= len(row) for row in rows) * 2 > len(rows)
                and bool(filled)
                and all(c.isdigit() for c in filled)
            )
            continue
        width = column + 1
        numbers = sum(bool(cells.number(cell, point)) for cell in filled)
        if 2 * sum(bool(cells.moment(cell)) for cell in filled) > len(filled):
            dated.append(column)
            continue
        if 2 * numbers > len(filled):
            numeric.append(column)
        stray += any(
            re.fullmatch(r"[\d\s.,;|eE+-]+", c)
            and not (cells.is_missing(c) or cells.number(c, point))
            for c in filled
        )
    return Layout(separator, point, tuple(numeric), tuple(dated), stray, width)


def _settle_commas(
    layouts: list[Layout], content: list[Line], body: list[Line], decimal: str | None
) -> Layout:
    """The first layout, unless the commas can be read in two ways."""
    first = layouts[0]
    decimals = next(
        (
            other
            for other in layouts
            if other.point == "," and other.separator in (None, first.separator)
        ),
        None,
    )
    single = next(
        (other for other in layouts if other.point == "," and other.separator is None), None
    )
    number, text = next((line for line in body if "," in line[1]), body[0])
    start = _start(first, content)
    if first.separator == "," and single and '"' not in text:  # such as 1,5
        if decimal == "comma" or any(
            "," not in line or re.search(r",0\d|^-0,", line) for _, line in body
        ):
            return single
        if start == 0:
            raise OnebitError(
                f"line {number}, {text.strip()!r:.40}, is two columns or has a decimal comma: "
                "give --decimal point or --decimal comma"
            )
        return first if len([c for c in split(content[start - 1][1], ",") if c]) > 1 else single
    values = [
        row[c]
        for _, line in body
        for row in [split(line, first.separator)]
        for c in first.numeric
        if c < len(row)
    ]
    if decimals and decimals is not first:
        if not any("," in value or "." in value for value in values):  # whole numbers so far
            return (
                decimals
                if first.separator == ";"
                or any("," in line for _, line in content[start:] if first.separator != ",")
                else first
            )
        if any(_GROUPED.fullmatch(value) for value in values) and not any(
            "." in value for value in values
        ):
            if first.separator == ";":
                return decimals
            raise OnebitError(
                f"the comma in line {number}, {text.strip()!r:.40}, marks decimals or thousands: "
                "give --decimal comma or --decimal point"
            )
    return first


def _start(layout: Layout, content: list[Line]) -> int:
    rows = [split(text, layout.separator) for _, text in content]
    is_data = [layout.is_data(row) for row in rows]
    start = is_data.index(True) if any(is_data) else 0
    # A preamble may have a few rows of bare numbers, but a header of words then follows them.
    while start and layout.width > 1 and False in is_data[start:]:
        words = is_data.index(False, start)
        if (
            words - start > 2
            or True not in is_data[words:]
            or any(layout.holds(rows[words], c) for c in layout.numeric[:1])
        ):
            break
        start = is_data.index(True, words)
    columns = sorted(layout.numeric + layout.dated)
    numbers = [[layout.holds(row, c) for c in columns] for row in rows[max(0, start - 2) : start]]
    if start and len(rows[start - 1]) == len(rows[start]):
        under_header = (
            start > 1 and len(rows[start - 2]) == len(rows[start]) and not any(numbers[0])
        )
        fractions = any(
            layout.point in rows[start - 1][c]
            for c, held in zip(columns, numbers[-1], strict=True)
            if held
        )
        if numbers[-1][0] or (under_header and fractions):
            return start - 1  # a broken first row, which must not pass for a header
    return start
