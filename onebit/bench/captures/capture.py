"""A capture's checked values, in temporary files, so that its length takes no memory."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.sensor.source import Samples
from onebit.bench.captures.columns import Wiring, check_unclocked, wire
from onebit.bench.captures.tables import open_table
from onebit.files.choice import INDEX, TIMES, Roles
from onebit.files.opening import naming
from onebit.files.reading import InputOptions
from onebit.files.table import Rows, Spool, Table
from onebit.files.timing import rate_of, settle_rate
from protocol.errors import OnebitError

_KINDS = {"decisions": np.int8, "thresholds": float}  # the others are whole numbers


class Capture:
    """An entry for each decision, under the names in COLUMNS. `decisions` are ±1.

    `spools` has them by name, and `times` has each row's time, or else its number.
    If it `takes_codes`, a file that holds no decisions may give `codes` alone, for each conversion.
    """

    def __init__(
        self,
        path: Path,
        reading: InputOptions,
        stack: ExitStack,
        *,
        decision: object = None,
        clock: object = None,
        resolution: int | None = None,
        takes_codes: bool = False,
    ) -> None:
        self.path, self._reading, self._low = path, reading, np.nan
        self._lines, self.times = Spool(stack, np.uint32), Spool(stack)
        with naming(path):
            self._table, self._rows = open_table(path, reading, str(decision), stack)
            table, roles = self._table, Roles(self._table)
            wiring = wire(table, roles, decision, clock, resolution, takes_codes)
            self.width, self.notices = wiring.width, wiring.notices
            self._time, self._seconds, _ = roles.time_axis()
            self._is_clocked = wiring.clock is not None
            kinds = {name: _KINDS.get(name, np.int64) for name in ("decisions", *wiring.others)}
            kinds = kinds if self.width else {"codes": float}
            self.spools = {name: Spool(stack, kind) for name, kind in kinds.items()}
            for rows in self._sampled(table, wiring):
                self._take(rows, wiring)
            if not (count := next(iter(self.spools.values())).count):
                raise OnebitError("its clock has no such edges" if wiring.clock else "it is empty")
            if not (wiring.clock or wiring.others or reading.rate) and self.width:
                is_even = not self._time or self.rate() is not None
                check_unclocked(table, wiring, bool(self._time or table.rate), is_even)
        self.count = count
        self.hole = table.hole if self.width == 1 and not self._is_clocked else 0
        self.notices += table.notices()
        used = {*wiring.data, *wiring.others.values(), wiring.clock}
        unused = [c for c in table.columns if c not in used and roles.of[c] not in (TIMES, INDEX)]
        names = [each.name.lower() for each in table.unread] + [
            each.name.lower() for each in unused
        ]
        self.passed_over = [name for name in names if name] if self._lines.count else []

    def _sampled(self, table: Table, wiring: Wiring) -> Iterator[Rows]:
        """The data, the other columns and the time: of every row, or of each edge of the clock."""
        columns, clock = [*wiring.data, *wiring.others.values()], wiring.clock
        first, unknown, level = 0, 0, np.full(1, np.nan)
        for values, lines in table.chunks([*columns, *([clock] if clock else [])], self._time):
            if not self._time:  # the number of the row stands for it
                values = np.column_stack([values, first + np.arange(len(values))])
            first, kept = first + len(values), np.ones(len(values), bool)
            if clock:
                levels = np.append(level, values[:, -2].clip(0, 1))
                kept, level = np.diff(levels) == (-1 if wiring.is_falling else 1), levels[-1:]
            if not self.times.count:  # a simulation's values are unknown at first
                known = kept & ~np.isnan(values[:, : len(wiring.data)]).any(axis=1)
                unknown += int(np.sum(kept & (np.cumsum(known) == 0)))
                kept &= np.cumsum(known) > 0
            yield Rows(values[kept], None if lines is None else lines[kept])
        if unknown:
            self.notices.append(f"its first {unknown:,} values are unknown, and were left out")

    def _take(self, rows: Rows, wiring: Wiring) -> None:
        """Check some rows, and keep them."""
        values, first, data = rows.values, self.times.count, rows.values[:, : len(wiring.data)]

        def require(good: Any, given: Any, name: str, rule: str) -> None:
            if not good.all():
                at = np.argwhere(~good)[0]
                place = (
                    f"{name}[{first + at[0]}]"
                    if rows.lines is None
                    else f"line {rows.lines[at[0]]}"
                )
                raise OnebitError(f"{place}: {name} {rule}, not {given[tuple(at)]:g}")

        for (name, _), given in zip(
            wiring.others.items(), values[:, len(wiring.data) :].T, strict=False
        ):
            require(np.abs(given) <= 1e100, given, name, "must be finite")
            if name != "thresholds":
                whole = (given == np.floor(given)) & (given >= 0) & (given < 2**53)
                require(whole, given, name, "must be whole numbers from 0")
            self.spools[name].append(given)
        if not self.width:
            require(np.abs(data) <= 1e100, data, "codes", "must be finite")
            self.spools["codes"].append(data)
        else:
            if self.width > len(wiring.data):
                fits = (data >= 0) & (data < 2**self.width) & (data == np.floor(data))
                require(fits, data, "decisions", f"must be words of {self.width} bits")
                data = data // 2.0 ** np.arange(self.width)[::-1] % 2
            if np.isnan(self._low) and (lows := data[(data == 0) | (data == -1)]).size:
                self._low = lows[0]
            good = (data == 1) | (data == self._low)
            require(good, data, "decisions", "must be all ±1, or all 0 and 1")
            signs = np.where(data > 0, 1, -1)
            if self._reading.signed and self.width > 1:
                signs[:, 0] *= -1  # two's complement differs from a converter's bits in the MSB
            self.spools["decisions"].append(signs)
        self.times.append(values[:, -1])
        if rows.lines is not None:
            self._lines.append(rows.lines)

    @property
    def seconds(self) -> float | None:
        """In one unit of `times`, if it has any."""
        return self._seconds or 1.0 if self._time else self._table.rate and 1 / self._table.rate

    def rate(self, stride: int = 1) -> float | None:
        """Conversions per second, where each takes `stride` rows; None if that is not known."""
        table, count = self._table, self.times.count // stride

        def times(start: int, stop: int) -> Samples:
            return self.times.read(start * stride, stop * stride)[::stride]

        if self._time:
            stated = table.rate / stride if table.rate and not self._is_clocked else None
            return settle_rate(times, count, table.last_digit(self._time), self._seconds, stated)[0]
        per_row = rate_of(times, count) if table.rate else None
        return float(f"{table.rate * per_row:.12g}") if table.rate and per_row else None

    @cached_property
    def arrays(self) -> dict[str, NDArray[Any]]:
        """All of it in memory, with the `rows` of A if it has them."""
        arrays = {name: spool.read(0, spool.count) for name, spool in self.spools.items()}
        if (rows := self._rows) is not None:
            if rows.dtype.kind not in "biuf" or len(rows.shape) != 2 or rows.shape[0] != self.count:
                raise OnebitError(
                    f"{self.path}: rows has shape {rows.shape} and type {rows.dtype}, but needs "
                    f"a row of real numbers for each of {self.count:,} decisions"
                )
            arrays["rows"] = np.asarray(rows[:, :], float)
            if not (finite := (np.abs(arrays["rows"]) <= 1e100).all(axis=1)).all():
                raise OnebitError(f"{self.place('rows', int(finite.argmin()))}: it must be finite")
        return arrays

    def require(self, good: Any, name: str, rule: str) -> None:
        """Refuse the first entry of `arrays` that is not `good`, and say where it stands."""
        if not good.all():
            at = int(good.argmin())
            value = self.arrays[name][at]
            raise OnebitError(f"{self.place(name, at)}: {name} {rule}, not {value}"[:400])

    def place(self, name: str, at: int) -> str:
        """The file, and where an entry stands in it."""
        line = self._lines.read(at, at + 1)
        return f"{self.path}, " + (f"line {line[0]}" if line.size else f"{name}[{at}]")
