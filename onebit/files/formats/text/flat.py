"""Text with several samples of one signal in each row, as instruments and debuggers dump it."""

import re

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.formats.text.columns import Columns
from onebit.files.formats.text.layout import ASK_FOR_RADIX
from onebit.files.formats.text.lines import COMMENT, Lines
from onebit.files.formats.text.spelling import BARE_HEX, Spelling
from onebit.files.reading import InputOptions
from protocol.errors import OnebitError

ROWS = "rows"  # the channel that asks for this
_LONG_ROW, _WIDE_ROW = 8, 4  # values, in the only row or in each of many
# What may stand before a row's values: an address, a declaration, or the length of an SCPI block.
_ADDRESS = re.compile(r"\s*(?:0x)?[\da-fA-F]{4,}(?: <[^>]*>)?:\s")
_DECLARATION = re.compile(r"[^=,]*=\s*(?=[{\[])")
_BLOCK = re.compile(r"#([1-9])\d")


def _cells(line: str) -> list[str]:
    if found := _BLOCK.match(line):
        line = line[2 + int(found[1]) :]
    elif COMMENT.match(line):
        return []
    elif found := _ADDRESS.match(line) or _DECLARATION.match(line):
        line = line[found.end() :]
    line = line.strip(" \t{}[]();,")
    separator = next((each for each in ";\t," if each in line), None)
    return [cell.strip() for cell in line.split(separator)]


def _value(cell: str, reading: InputOptions) -> float | None:
    radix = 16 if cell.lower().startswith(("0x", "-0x")) else reading.base or 10
    point = "," if reading.decimal == "comma" else "."
    found = Spelling(point, radix).read(cell if radix != 10 else cell.removesuffix("f"))
    is_grouped = point == "." and "," in cell
    return found[0] if found and np.isfinite(found[0]) and not is_grouped else None


def is_flat(lines: Lines, reading: InputOptions) -> bool:
    """Whether the rows are to be joined. If that only seems so, the user is asked."""
    if reading.channel is not None:
        return bool(reading.channel == ROWS)
    rows = [
        [_value(c, reading) for c in cells]
        for _, text in lines.head[:200]
        if (cells := _cells(text))
    ]
    if len(rows) == 1 and 0 < 4 * rows[0].count(None) < len(rows[0]):
        return True  # a dump with a gap, such as "...", which reading it names
    if not rows or any(None in row for row in rows):
        return False
    if len(rows) == 1:
        return len(rows[0]) >= _LONG_ROW
    if any(_ADDRESS.match(text) or _DECLARATION.match(text) for _, text in lines.head[:2]):
        return len(rows[0]) > 1
    if len(rows[0]) >= _WIDE_ROW and {len(row) for row in rows[:-1]} == {len(rows[0])}:
        table = np.array(rows[:-1] if len(rows[-1]) != len(rows[0]) else rows)
        ends_short = len(rows[-1]) < len(rows[0]) and lines.ends_whole
        if ends_short or _runs_on(table) or table.shape[1] > 4 * max(len(table), _WIDE_ROW):
            raise OnebitError(
                f"each row has {len(rows[0])} values, which may be consecutive samples: give "
                f"`channel` {ROWS} to join the rows, or the number of a column"
            )
    return False


def _runs_on(table: Samples) -> bool:
    """Whether the steps along a row, and those into the next, are smaller than down the columns."""
    if len(table) < 3:
        return False
    down, along = (np.abs(np.diff(table, axis=axis)).mean() for axis in (0, 1))
    return bool(max(along, np.abs(table[1:, 0] - table[:-1, -1]).mean()) < 0.7 * down)


class FlatRows:
    """Every value in turn, with the interface of `Rows`."""

    timed = False

    def __init__(self, lines: Lines, reading: InputOptions) -> None:
        self._lines, self._reading = lines, reading
        self._pending = "\n".join(text for _, text in lines.head)
        self.columns = Columns([ROWS], [""])

    def notices(self) -> list[str]:
        """What was chosen."""
        asked = self._reading.channel is not None
        return [] if asked else ["the values along each row are taken as consecutive samples"]

    def next_chunk(self) -> Samples | None:
        """A column of some values; None at the end."""
        text, self._pending = self._pending or self._lines.more(), ""
        lines, values = [] if text is None else text.split("\n"), []
        for number, line in enumerate(lines, self._lines.number - len(lines) + 1):
            for cell in _cells(line):
                if (value := _value(cell, self._reading)) is None:
                    advice = ASK_FOR_RADIX if BARE_HEX.fullmatch(cell) else "mend or remove it"
                    raise OnebitError(f"line {number} has {cell!r:.40} among its numbers: {advice}")
                values.append(value)
        return np.array(values).reshape(-1, 1) if lines else None
