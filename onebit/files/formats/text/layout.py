"""Find the table in the first lines of a text: its separator, decimal mark, columns and start."""

import csv
import re
from dataclasses import dataclass
from itertools import groupby

from onebit.files.formats.text import cells
from protocol.errors import OnebitError

Line = tuple[int, str]  # its number, from 1, and its text
COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|\w+[!?])|%|//|!)")
_SEPARATORS = ("\t", ";", "|", ",", None)  # None is any run of spaces
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?: [(\[][^\s)\]]*[)\]])?')  # a unit stays with its name
_HAS_NUMBER = re.compile(r"(?<![\w#])\d")
_BEGINS_WITH_WORD = re.compile(r"\W*[^\W\d]")  # as a preamble's lines do, and a few beside rows
_LIKE_NUMBER = re.compile(r"[\d\s.,;|eE+-]+")


def split(line: str, separator: str | None) -> list[str]:
    """A line's cells, without quotes or padding."""
    if separator is None:
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in row]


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
        cell = row[column]
        return bool(cells.moment(cell) if column in self.dated else cells.number(cell, self.point))

    def is_data(self, row: list[str]) -> bool:
        """Whether a row belongs to the table, even if values are missing from it."""
        columns = self.numeric + self.dated
        filled = [c for c in columns if c < len(row) and not cells.is_missing(row[c])]
        marked = len(columns) == 1 and any(row)  # the one value is something like NaN
        enough = 2 * len(filled) >= len(columns) or marked
        return enough and all(self.holds(row, c) for c in filled)


def find_layout(lines: list[Line], decimal: str | None) -> tuple[Layout, int]:
    """The layout, and the index among `lines` of the table's first row."""
    content = [line for line in lines if line[1].strip(' \t,;|"') and not COMMENT.match(line[1])]
    body = _body(content)
    points = {"point": ".", "comma": ","}[decimal] if decimal else ".,"
    separators = [separator for separator in _SEPARATORS if _may_separate(separator, body)]
    layouts = [_measure(body, separator, point) for separator in separators for point in points]
    layouts = [layout for layout in layouts if layout.numeric]
    if not layouts:
        raise OnebitError("it holds no numbers")
    fewest = min(layout.stray for layout in layouts)
    layouts = [layout for layout in layouts if layout.stray == fewest]
    layout = _settle_commas(layouts, content, body, decimal)
    return layout, lines.index(content[_start(layout, content)])


def _body(content: list[Line]) -> list[Line]:
    """Lines that are surely rows: the last of the longest run in which each has a number."""

    def bare(run: list[Line]) -> list[Line]:
        return [line for line in run if not _BEGINS_WITH_WORD.match(line[1])]

    grouped = groupby(content, lambda line: bool(_HAS_NUMBER.search(line[1])))
    runs = [list(run) for has_number, run in grouped if has_number]
    run = max(reversed(runs), key=lambda run: len(bare(run)), default=[])
    return (bare(run) or run[len(run) // 2 :])[-200:]


def _may_separate(separator: str | None, body: list[Line]) -> bool:
    if separator is None or 2 * sum(separator in text for _, text in body) > len(body):
        return True
    return separator == "," and bool(body) and "," in body[0][1]


def _measure(body: list[Line], separator: str | None, point: str) -> Layout:
    """What the columns hold, if the rows are read this way."""
    rows = [split(text, separator) for _, text in body]
    numeric, dated, stray, width = [], [], 0, 0
    for column in range(max(map(len, rows), default=0)):
        present = [row[column] for row in rows if column < len(row)]
        filled = [cell for cell in present if not cells.is_missing(cell)]
        if 2 * len(filled) < len(rows):
            # Digits that only some rows reach are the decimals of a number that was cut in two.
            stray += 2 * len(present) < len(rows) and bool(filled) and all(map(str.isdigit, filled))
            continue
        width = column + 1
        if 2 * sum(bool(cells.moment(cell)) for cell in filled) > len(filled):
            dated.append(column)
            continue
        others = [cell for cell in filled if not cells.number(cell, point)]
        if 2 * len(others) < len(filled):
            numeric.append(column)
        stray += any(map(_LIKE_NUMBER.fullmatch, others))
    return Layout(separator, point, tuple(numeric), tuple(dated), stray, width)


def _settle_commas(
    layouts: list[Layout], content: list[Line], body: list[Line], decimal: str | None
) -> Layout:
    """The first layout, unless its commas may be decimal marks."""
    first = layouts[0]
    rivals = [other for other in layouts if other.point == ","]
    single = next((other for other in rivals if other.separator is None), None)
    rival = next((other for other in rivals if other.separator in (None, first.separator)), first)
    number, text = next((line for line in body if "," in line[1]), body[0])
    where, start = f"line {number}, {text.strip()!r:.40},", _start(first, content)

    if first.separator == "," and single and '"' not in text:  # such as 1,5
        telling = any("," not in line or re.search(r",0\d|^-0,", line) for _, line in body)
        if decimal == "comma" or telling:
            return single
        if start == 0:
            raise OnebitError(
                f"{where} is two columns or has a decimal comma: give `decimal` point or comma"
            )
        names = [name for name in split(content[start - 1][1], ",") if name]
        return first if len(names) > 1 else single

    rows = (split(line, first.separator) for _, line in body)
    values = [row[column] for row in rows for column in first.numeric if column < len(row)]
    if rival is first or any("." in value for value in values):
        return first
    if not any("," in value for value in values):  # whole numbers so far
        has_commas = first.separator != "," and any("," in line for _, line in content[start:])
        return rival if first.separator == ";" or has_commas else first
    if not any(map(_GROUPED.fullmatch, values)):
        return first
    if first.separator == ";":  # such as 1,234
        return rival
    raise OnebitError(
        f"the comma in {where} marks decimals or thousands: give `decimal` comma or point"
    )


def _start(layout: Layout, content: list[Line]) -> int:
    """The index of the table's first row."""
    rows = [split(text, layout.separator) for _, text in content]
    is_data = [layout.is_data(row) for row in rows]
    start = is_data.index(True) if any(is_data) else 0
    # A preamble may have a few rows of bare numbers, but a header of words then follows them.
    while start and layout.width > 1 and False in is_data[start:]:
        words = is_data.index(False, start)
        is_header = True in is_data[words:] and not layout.holds(rows[words], layout.numeric[0])
        if words - start > 2 or not is_header:
            break
        start = is_data.index(True, words)
    return start - _is_broken_row(layout, rows[max(0, start - 2) : start], len(rows[start]))


def _is_broken_row(layout: Layout, above: list[list[str]], width: int) -> bool:
    """Whether the last line above the table is a faulty row, which must not pass for a header."""
    if not above or len(above[-1]) != width:
        return False
    columns, row = sorted(layout.numeric + layout.dated), above[-1]
    under_header = len(above) == 2 and len(above[0]) == width
    under_header = under_header and not any(layout.holds(above[0], c) for c in columns)
    has_fraction = any(layout.holds(row, c) and layout.point in row[c] for c in columns)
    return layout.holds(row, columns[0]) or (under_header and has_fraction)
