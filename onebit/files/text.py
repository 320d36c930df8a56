"""Plain columns of numbers, with optional # comments and one row of names."""

import codecs
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import IO

import numpy as np

from acquisition.source import Samples
from onebit.files.recording import Channel, Recording, numbered, pick_channel
from protocol.errors import OnebitError

MAX_LINE = 2**20
_ROWS_AT_ONCE = 2**14
_RATE = re.compile(r"(?i)sampl\w*[ _](?:rate|freq\w*)\W*(?:\(?hz\)?)\W*(\d+\.?\d*)\s*$")
_TIME = re.compile(r"(?i)(t|time\w*|seconds?|index)\b")
_NUMBER = re.compile(r"(?i)[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)")


def read(path: Path, channel: Channel, stack: ExitStack) -> Recording:
    """One column. It is parsed once into a temporary file, so its length does not matter."""
    comments: list[str] = []
    lines = _lines(stack.enter_context(_open(path)), comments)
    head = list(islice(lines, 100))
    if not head:
        raise OnebitError("it holds no numbers")
    separator = next(
        (mark for mark in ";\t," if 2 * sum(mark in line for _, line in head) > len(head)), None
    )
    names = _cells(head[0][1], separator)
    if all(_NUMBER.fullmatch(name) for name in names):
        if channel is None and all(re.fullmatch(r"[+-]?\d+,\d+", line) for _, line in head):
            raise OnebitError(
                f"line {head[0][0]}, {head[0][1]!r}, is two columns or one decimal comma: choose a "
                "--channel if they are columns, or else save it with decimal points"
            )
        names = numbered(len(names))
    else:
        del head[0]
    if not head:
        raise OnebitError("it holds no numbers")
    index = pick_channel(names, channel)
    if channel is None and len(names) > 1 and _TIME.match(names[0]):
        index = 1

    spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    values = (
        _value(number, line, separator, len(names), index) for number, line in chain(head, lines)
    )
    while len(part := np.fromiter(islice(values, _ROWS_AT_ONCE), float)):
        spool.write(part.data)
    spool.flush()

    def slice_of(start: int, stop: int) -> Samples:
        spool.seek(8 * start, os.SEEK_SET)
        return np.fromfile(spool, float, stop - start)

    rates = (float(found[1]) for found in map(_RATE.search, comments) if found)
    return Recording((spool.tell() // 8,), slice_of, next(rates, None) or None, "", names, index)


def _open(path: Path) -> IO[str]:
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return path.open(encoding="utf-16", errors="replace")
    if b"\0" in head:
        raise OnebitError("it is neither text nor a format that onebit reads: .npy, WAV or PNG")
    return path.open(encoding="utf-8-sig", errors="replace")


def _lines(file: IO[str], comments: list[str]) -> Iterator[tuple[int, str]]:
    for number, whole in enumerate(iter(lambda: file.readline(MAX_LINE + 1), ""), 1):
        if len(whole) > MAX_LINE:
            raise OnebitError(f"line {number} is longer than the limit of 1 MiB")
        line, _, comment = whole.partition("#")
        if comment and number <= 100:
            comments.append(comment[:200])
        if line.strip():
            yield number, line.strip(" \r\n")


def _cells(line: str, separator: str | None) -> list[str]:
    return [cell.strip().strip('"') for cell in line.rstrip(separator).split(separator)]


def _value(number: int, line: str, separator: str | None, width: int, index: int) -> float:
    cells = _cells(line, separator)
    if len(cells) != width:
        raise OnebitError(f"line {number} has {len(cells)} columns, but the first has {width}")
    if not _NUMBER.fullmatch(cells[index]):
        raise OnebitError(f"line {number} has {cells[index]!r:.40} where a number should be")
    if not np.isfinite(value := float(cells[index])):
        raise OnebitError(f"line {number} has {cells[index]}: NaN and infinity are no samples")
    return value
