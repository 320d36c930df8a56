"""Value change dumps, as simulators and logic analysers write them."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from vcd.reader import TokenKind, VCDParseError, tokenize

from onebit.files.table import Column, Rows, Table
from onebit.files.units import seconds_in
from protocol.errors import OnebitError

_HEAD_ROWS, _CHUNK_ROWS = 500, 2**14
_CHANGES = (TokenKind.CHANGE_SCALAR, TokenKind.CHANGE_VECTOR, TokenKind.CHANGE_REAL)
_LEVELS = {"0": 0.0, "1": 1.0}


class Dump(Table):
    """A row for each time at which something changes. X and Z are NaN."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        file = stack.enter_context(path.open("rb"))
        while file.peek(5).startswith(b"META "):  # sigrok's
            file.readline()
        self._tokens, self._tick = _checked(tokenize(file)), 1.0
        variables = self._declarations()
        self._places = {code: place for place, code in enumerate(variables, 1)}
        self._later = self._rows()
        self._head = [row.copy() for row in islice(self._later, _HEAD_ROWS)]
        if not variables or not self._head:
            raise OnebitError("it is a VCD dump with no values")
        heads = [values[np.isfinite(values)] for values in np.array(self._head).T]
        self.columns = [Column(0, heads[0], "time", "s")]
        self.columns += [
            Column(place, heads[place], name, "", full_name, 2 if bits > 1 else 10, bits)
            for place, (name, full_name, bits) in enumerate(variables.values(), 1)
        ]

    def _declarations(self) -> dict[str, tuple[str, str, int]]:
        """By its code, each variable's name, its name with its scopes, and its bits."""
        variables, scopes = dict[str, tuple[str, str, int]](), list[str]()
        for kind, _, data in self._tokens:
            if kind is TokenKind.ENDDEFINITIONS:
                break
            if kind is TokenKind.TIMESCALE:
                magnitude = getattr(data.magnitude, "value", data.magnitude)
                self._tick = magnitude * (seconds_in(data.unit.value) or 1)
            elif kind is TokenKind.SCOPE:
                scopes.append(data.ident)
            elif kind is TokenKind.UPSCOPE:
                scopes = scopes[:-1]
            elif kind is TokenKind.VAR:
                name = data.reference + (f"[{data.bit_index}]" * isinstance(data.bit_index, int))
                bits = 0 if data.type_.value.startswith("real") else data.size
                variables.setdefault(data.id_code, (name, ".".join([*scopes, name]), bits))
        return variables

    def _rows(self) -> Iterator[list[float]]:
        """The same list each time, with the time and then every variable's value."""
        row, has_changed = [0.0] + [math.nan] * len(self._places), False
        for kind, _, data in self._tokens:
            if kind is TokenKind.CHANGE_TIME and data * self._tick != row[0]:
                if has_changed:
                    yield row
                row[0], has_changed = data * self._tick, False
            elif kind in _CHANGES and data.id_code in self._places:
                value = data.value
                is_number = not isinstance(value, str) and abs(value) < 1e100
                row[self._places[data.id_code]] = (
                    value if is_number else _LEVELS.get(value, math.nan)
                )
                has_changed = True
        if has_changed:
            yield row

    def chunks(self, columns: list[Column], time: Column | None = None) -> Iterator[Rows]:
        places = [column.place for column in ([*columns, time] if time else columns)]
        rows = ([row[place] for place in places] for row in chain(self._head, self._later))
        while some := list(islice(rows, _CHUNK_ROWS)):
            yield Rows(np.array(some, float))


def _checked(tokens: Iterator[Any]) -> Iterator[Any]:
    try:
        yield from tokens
    except (VCDParseError, ValueError) as error:
        raise OnebitError(f"it is a damaged VCD dump: {error}"[:200]) from None
