"""Bytes to lines, and a line to cells."""

import codecs
import csv
import io
import re
from typing import BinaryIO

import numpy as np

from protocol.errors import OnebitError

MAX_LINE = 2**20
_CHUNK, _HEAD_CHARACTERS = 2**18, 2**22
_HEAD_ROWS, _LIVE_HEAD_ROWS = 2000, 16

Line = tuple[int, str]  # its number, from 1, and its text
COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|\w+[!?])|%|//|!)")
STAMP = re.compile(r"\[([\d/. T-]*\d:\d\d[\d:.,]*)\]:? *|([\d/. T-]*\d:\d\d[\d:.,]*) *-> *")
_BRACKETED = re.compile(
    r"(.*?-> *|\[[\d:.]+\] |\s*)[(\[{]+ *([^()\[\]{}]*\w[^()\[\]{}]*)[)\]}]+[,;]?\s*"
)
# Between spaces, a label stays with its value, a unit with its value or its name, and a padded
# index with its brackets.
_SPACED_CELL = re.compile(
    r'"[^"]*"|(?:[A-Za-z_]\w* ?[:=] *)?[-+.]?\d[\d.,eE+-]*(?: [pnuµμmkM]?(?:[VAs]|Hz))?(?!\S)'
    r"|\S*\[ +[\d.]+\]\S*|\S+(?: [(\[][^\s)\]]*[)\]])?"
)
_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")  # a terminal's codes
_LABEL = re.compile(r"[A-Za-z_>]\w* ?[:=] *(?=[-+.]?\d)")


class NotTextError(OnebitError):
    """The bytes are of no text."""


def is_blank(line: str) -> bool:
    """Whether it has no cell with anything in it."""
    return not line.strip(' \t,;|"[]{}\x1a\f')


def split(line: str, separator: str | None) -> list[str]:
    """A line's cells, without quotes or padding. A timestamp in front is a cell."""
    if found := STAMP.match(line):
        return [found[1] or found[2], *split(line[found.end() :], separator)]
    if separator is None:
        return [cell.strip('"') if cell[0] == '"' else cell for cell in _SPACED_CELL.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in row]


class Lines:
    """The text of a buffered file: its `head` at once, and the rest on demand."""

    def __init__(self, file: BinaryIO, live: bool = False) -> None:
        self._file, self.live = io.TextIOWrapper(file, _encoding(file), errors="replace"), live
        self.number = 0  # of the last line that was read
        self.ends_whole = True  # that line ended with a line break
        self.has_nul = self.bracketed = False  # the second, if most rows are. They lose them
        self.head: list[Line] = []
        try:
            self._read_head()
        except OnebitError:
            self.close()
            raise
        filled = [text for _, text in self.head[-50:] if not is_blank(text)]
        self.bracketed = 3 * sum(bool(_BRACKETED.fullmatch(t)) for t in filled) > 2 * len(filled)
        if self.bracketed:
            self.head = [(number, _unbracketed(text)) for number, text in self.head]

    def close(self) -> None:
        """And the file with it."""
        self._file.close()

    def _read_head(self) -> None:
        size, wanted, label = 0, _LIVE_HEAD_ROWS if self.live else _HEAD_ROWS, ""
        while size < _HEAD_CHARACTERS and wanted and (line := self._read(0)) is not None:
            line = line.lstrip("\ufeff")
            self.head.append((self.number, line))
            before, label = label, found[0] if (found := _LABEL.match(line)) else ""
            size += len(line) + 1
            wanted -= line.lstrip(' \t,;|"+-−.([{')[:1].isdigit() or "" != label == before

    def more(self) -> str | None:
        """The next lines, with no line break after the last; None at the end."""
        return self._read(0 if self.live else _CHUNK)

    def _read(self, characters: int) -> str | None:
        text = self._file.read(characters) if characters else ""
        try:
            rest = self._file.readline(MAX_LINE + 1)
        except EOFError:  # a live source was stopped
            return None
        if len(rest) > MAX_LINE:
            raise OnebitError(
                f"line {self.number + text.count(chr(10)) + 1} is longer than the limit of 1 MiB: "
                "put each sample in a row of its own"
            )
        if not (text := text + rest):
            return None
        if "\0" in text:
            text, self.has_nul = text.replace("\0", ""), True
        if "\x1b" in text:
            text = _COLOUR.sub("", text)
        text, self.ends_whole = text.removesuffix("\n"), text.endswith("\n")
        self.number += _breaks_in(text) + 1 if characters else 1
        return "\n".join(map(_unbracketed, text.split("\n"))) if self.bracketed else text


def _breaks_in(text: str) -> int:
    """Several times faster than `str.count`."""
    return int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))


def _unbracketed(line: str) -> str:
    return found[1] + found[2] if (found := _BRACKETED.fullmatch(line)) else line


def _encoding(file: BinaryIO) -> str:
    """UTF-8, UTF-16 or Latin-1. In UTF-16 every other byte is NUL; a few of them are just stray."""
    head = file.peek(4096)[:4096]  # type: ignore[attr-defined]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif abs(odd - even) > len(head) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    else:
        head = head.replace(b"\0", b"")
        encoding = "cp1252" if "\ufffd" in head.decode(errors="replace")[:-1] else "utf-8-sig"
    sample = _COLOUR.sub("", head.decode(encoding, "replace"))
    garbled = sum(not c.isprintable() and c not in "\t\r\n\f\0\xa0\ufeff" for c in sample)
    only_like_text = even + odd and (
        sum(map(str.isascii, sample)) < 0.8 * len(sample) or not re.search(r"[\r\n\d]", sample)
    )
    if garbled > 1 + len(sample) / 100 or only_like_text:
        raise NotTextError(
            "it is neither text nor a format that onebit reads. Pipe raw samples to - with `raw`"
        )
    return encoding
