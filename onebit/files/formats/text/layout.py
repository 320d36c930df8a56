"""How a table's rows are written: the separator, the decimal mark, and what each column holds."""

import re
from dataclasses import dataclass, field
from itertools import groupby

from onebit.files.formats.text import cells
from onebit.files.formats.text.lines import COMMENT, Line, is_blank, split
from onebit.files.formats.text.spelling import BARE_HEX, Spelling, spelling_of, unlabelled
from onebit.files.reading import InputOptions
from protocol.errors import OnebitError

_SEPARATORS = ("\t", ";", "|", ",", None)  # None is any run of spaces
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_HAS_NUMBER = re.compile(r"(?<![\w#])\d")
_BEGINS_WITH_WORD = re.compile(r"\W*[^\W\d]")  # as a preamble's lines do, and a few beside rows
_LIKE_NUMBER = re.compile(r"[\d\s.,;|eE+-]+")
_RADICES = {"hex": 16, "binary": 2, "octal": 8, "signed": 10, "unsigned": 10, "decimal": 10}
ASK_FOR_RADIX = "if the numbers are hex, give `radix` hex"


@dataclass(frozen=True)
class Layout:
    """How the rows of numbers are written."""

    separator: str | None
    point: str
    numeric: dict[int, Spelling] = field(default_factory=dict)  # the columns that hold numbers
    dated: list[int] = field(default_factory=list)  # those that hold dates or times of day
    unread: dict[int, list[str]] = field(default_factory=dict)  # the other filled ones' cells
    stray: list[int] = field(default_factory=list)  # like numbers but none: against this layout

    @property
    def columns(self) -> list[int]:
        """Those that are read."""
        return sorted([*self.numeric, *self.dated])

    @property
    def width(self) -> int:
        """Up to the last column that is mostly filled."""
        return max([*self.columns, *self.unread]) + 1

    def holds(self, row: list[str], column: int) -> bool:
        """Whether a cell is what its column's cells should be."""
        if column >= len(row):
            return False
        read = self.numeric[column].read if column in self.numeric else cells.moment
        return bool(read(row[column]))

    def is_data(self, row: list[str]) -> bool:
        """Whether a row belongs to the table, even if values are missing from it."""
        columns = self.columns
        filled = [c for c in columns if c < len(row) and not cells.is_missing(row[c])]
        marked = len(columns) == 1 and any(row) and not is_rule(row)  # such as NaN
        enough = 2 * len(filled) >= len(columns) or marked
        return enough and all(self.holds(row, c) for c in filled)


def is_rule(row: list[str]) -> bool:
    """Whether it is a line drawn across the page."""
    return bool(re.fullmatch(r"[-=_+*]{5,}", "".join(row)))


def radices(row: list[str]) -> dict[int, int]:
    """Each column's radix, if this is a row that states them."""
    words = [cell.lower().rpartition(" ")[2] for cell in row]
    stated = {column: _RADICES[word] for column, word in enumerate(words) if word in _RADICES}
    is_such = 2 * len(stated) > len(row) and ("radix" in row[0].lower() or len(row) > 2)
    return stated if is_such else {}


def content_of(lines: list[Line]) -> list[Line]:
    """Without blank lines and comments."""
    return [line for line in lines if not (is_blank(line[1]) or COMMENT.match(line[1]))]


def find_layout(content: list[Line], reading: InputOptions) -> Layout:
    """The way of reading the rows that leaves the fewest stray numbers."""
    body, decimal = _body(content), reading.decimal
    points = {"point": ".", "comma": ","}[decimal] if decimal else ".,"
    layouts = []
    for separator in (each for each in _SEPARATORS if _may_separate(each, body)):
        stated = next(filter(None, (radices(split(t, separator)) for _, t in content[:50])), {})
        rows = [split(text, separator) for _, text in body]
        layouts += [_measure(rows, separator, point, stated, reading.base) for point in points]
    if not (layouts := [layout for layout in layouts if layout.numeric]):
        raise OnebitError(_why_no_numbers([text for _, text in body]))
    fewest = min(len(layout.stray) for layout in layouts)
    layouts = [layout for layout in layouts if len(layout.stray) == fewest]
    return _settle_commas(layouts, content, body, decimal)


def _why_no_numbers(body: list[str]) -> str:
    labels = {text.replace(unlabelled(text), "") for text in body if unlabelled(text) != text}
    if 1 < len(labels) < len(body) / 2:
        return (
            "its lines have different labels: print a row's values on one line, or keep one label"
        )
    is_hex = body and all(BARE_HEX.fullmatch(re.findall(r"\w+", text)[-1]) for text in body)
    return "it holds no numbers" + (f": {ASK_FOR_RADIX}" if is_hex else "")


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


def _measure(
    rows: list[list[str]],
    separator: str | None,
    point: str,
    stated: dict[int, int],
    radix: int | None,
) -> Layout:
    """What the columns hold, if the rows are read this way. `radix` is the user's."""
    layout, count = Layout(separator, point), max(map(len, rows), default=0)
    for column in range(count):
        present = [row[column] for row in rows if column < len(row)]
        filled = [cell for cell in present if not cells.is_missing(cell)]
        whole = list(map(unlabelled, filled[:-1]))  # the last may be cut short
        rises = all(map(str.isdecimal, whole)) and whole == sorted(set(whole), key=float)
        is_clock = rises and count > 1 and len(whole) > 2  # which stays decimal
        if 2 * len(filled) < len(rows):
            # Digits that only some rows reach are the decimals of a number that was cut in two.
            if 2 * len(present) < len(rows) and filled and all(map(str.isdigit, filled)):
                layout.stray.append(column)
            elif 2 * sum(map(bool, present)) > len(rows):  # NaN, ∞ and the like
                layout.unread[column] = present
        elif 2 * sum(bool(cells.moment(cell)) for cell in filled) > len(filled):
            layout.dated.append(column)
        else:
            spelling = spelling_of(filled, point, stated.get(column, None if is_clock else radix))
            if spelling:
                layout.numeric[column] = spelling
            else:
                layout.unread[column] = filled
            if any(
                _LIKE_NUMBER.fullmatch(c) and not (spelling and spelling.read(c)) for c in filled
            ):
                layout.stray.append(column)
    return layout


def _settle_commas(
    layouts: list[Layout], content: list[Line], body: list[Line], decimal: str | None
) -> Layout:
    """The first layout, unless its commas may be decimal marks."""
    first = layouts[0]
    rivals = [other for other in layouts if other.point == ","]
    single = next((other for other in rivals if other.separator is None), None)
    rival = next((other for other in rivals if other.separator in (None, first.separator)), first)
    number, text = next((line for line in body if "," in line[1]), body[0])
    where = f"line {number}, {text.strip()!r:.40},"
    is_data = [first.is_data(split(line, first.separator)) for _, line in content]
    start = is_data.index(True) if any(is_data) else 0
    names = split(content[start - 1][1].rstrip(", "), ",") if start else []

    is_dressed = re.search(r'"|, |->|^[^,]*,$', text) or any(
        x.label for x in first.numeric.values()
    )
    if first.separator == "," and single and not is_dressed:  # such as 1,5
        telling = any("," not in line or re.search(r",0\d|^-0,", line) for _, line in body)
        is_binary = all(re.search(r",[01]{4,}$", line) for _, line in body)
        if decimal == "comma" or (telling and not is_binary):
            return single
        if start == 0:
            raise OnebitError(
                f"{where} is two columns or has a decimal comma: give `decimal` point or comma"
            )
        return first if len(names) > 1 else single
    is_whole = first.separator == "," and not any("." in line for _, line in body)
    if is_whole and 1 < len(names) < first.width and not first.unread and decimal != "point":
        raise OnebitError(
            f"{where} has more columns than its header, so a comma may also mark decimals: "
            "export it with another separator, or give `decimal` point"
        )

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
