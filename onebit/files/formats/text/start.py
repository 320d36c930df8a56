"""Where a table begins: a faulty first row must not pass for a header, nor a header for a row."""

import re
from typing import NamedTuple

from onebit.files.formats.text.layout import Layout, radices
from onebit.files.formats.text.lines import STAMP, Line, split
from onebit.files.formats.text.spelling import BARE_HEX

_HEX_WORD = re.compile(r"(?i)(adc|dac)\d?")  # a name, though it could be a code
_NUMBER = re.compile(r"(?i)-?\b(0x[\da-f]+|\d[\d.]*(e[+-]?\d+)?)")
_FEWEST_NUMBERED = 3  # columns, for a first row of 0, 1, 2, … to be their names


class Start(NamedTuple):
    """Where the rows begin, and what became of the first line."""

    row: int  # an index in the content
    notice: str = ""
    is_cut: bool = False  # the line above is the end of a row, so it holds no names


def find_start(layout: Layout, content: list[Line]) -> Start:
    """The table's first row."""
    rows = [split(text, layout.separator) for _, text in content]
    is_data = [layout.is_data(row) and not any(map(_HEX_WORD.fullmatch, row)) for row in rows]
    start = is_data.index(True) if any(is_data) else 0
    # A preamble may have a few rows of bare numbers, but a header of words then follows them.
    while start and layout.width > 1 and False in is_data[start:]:
        words = is_data.index(False, start)
        is_header = True in is_data[words:] and not layout.holds(rows[words], min(layout.numeric))
        if words - start > 2 or not is_header:
            break
        start = is_data.index(True, words)
    width = len(rows[start])
    while start and (
        _is_faulty_row(layout, rows[max(0, start - 2) : start], width, content[start - 1])
        or _is_printed_alike(content[start - 1][1], content[start][1])
    ):
        start -= 1
    is_labelled = any(each.label for each in layout.numeric.values())
    if start == 1 and is_labelled and rows[0][-1][-1:].isdigit():
        return Start(1, f"line {content[0][0]} is cut short, and was passed over", is_cut=True)
    if start or len(rows) < 3:
        return Start(start)
    return _first_line(layout, content[0], rows)


def rows_in_preamble(layout: Layout, above: list[str]) -> list[str]:
    """A notice, if the lines above the table have some that repeat, or that look like its rows."""
    forms = [_form(line) if any(map(str.isalnum, line)) else "" for line in above]
    for index, line in enumerate(above[:-1]):
        is_row = not line[:1].isalpha() and layout.is_data(split(line, layout.separator))
        if forms[index] and (is_row or forms[index] == forms[index + 1]):
            return [
                f"the first {len(above):,} lines are taken as a preamble, though some may be rows, "
                f"such as line {index + 1}, {line.strip()!r:.40}"
            ]
    return []


def _form(line: str) -> str:
    """What is left without padding and values."""
    return "".join(_NUMBER.sub("0", line).split())


def _is_printed_alike(above: str, row: str) -> bool:
    """Whether the same print statement made both lines, though they split into other cells."""
    return _form(above) == _form(row) and any(map(str.isalpha, _form(row)))


def _is_faulty_row(layout: Layout, above: list[list[str]], width: int, line: Line) -> bool:
    """Whether the last of the lines above the table is one of its rows."""
    columns, row = layout.columns[bool(STAMP.match(line[1])) :], above[-1]
    if len(row) != width or radices(row):
        return False
    codes = [all(BARE_HEX.fullmatch(cell) for cell in each) for each in above]
    if codes[-1] and (row[-1][0].isdigit() or codes == [True, True]):
        return not row[-1].isdigit() or layout.holds(row, columns[0])
    under_header = len(above) == 2 and len(above[0]) == width
    under_header = under_header and not any(layout.holds(above[0], c) for c in columns)
    has_fraction = any(layout.holds(row, c) and layout.point in row[c] for c in columns)
    held = [row[c] for c in columns if layout.holds(row, c)]
    are_values = 2 * len(held) > len(columns) and held != [str(i + 1) for i in range(len(held))]
    return layout.holds(row, columns[0]) or (under_header and (has_fraction or are_values))


def _first_line(layout: Layout, line: Line, rows: list[list[str]]) -> Start:
    """With nothing above it, the first row may be numbered names, or the end of a longer line."""
    first, later, where = rows[0], rows[1:50], f"line {line[0]}, {line[1].strip()!r:.40},"
    numbered = [cell for cell in first if cell] == list(map(str, range(sum(map(bool, first)))))
    has_fractions = all(layout.point in "".join(row) for row in later)
    is_wide = len(first) >= _FEWEST_NUMBERED and has_fractions
    if numbered and len(first) >= layout.width and (is_wide or not first[0]):
        return Start(1, f"{where} is taken as a header")
    is_short = len(first) <= max(layout.numeric) or not all(
        layout.holds(first, c) for c in layout.columns[:1]
    )
    if is_short and layout.width > 1:
        return Start(1, f"{where} is cut short, and was passed over", is_cut=True)
    if (numbered and len(first) > 2) or (has_fractions and layout.point not in "".join(first)):
        return Start(0, f"{where} is taken as a sample: if it is a header or cut short, remove it")
    return Start(0)
