"""What a sweep's table says: each point's spread, and the least that reaches an SNR."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from statistics import median
from typing import TYPE_CHECKING, Any

from acquisition.options import number
from onebit.feedback.text import printable
from onebit.studies.points import (
    BUDGETS,
    DECISIONS,
    Curve,
    SweepPoint,
    curves_along,
    describe,
    is_numeric,
    spell,
)
from onebit.studies.trials import Row, Sweep
from protocol import limits
from protocol.errors import OnebitError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Fewest:
    """The answer for one combination of the other options."""

    settings: dict[str, Any]  # those others
    reached: bool
    point: SweepPoint  # the least that reaches the SNR; if none does, the nearest

    def __str__(self) -> str:
        point, head = self.point, f"{describe(self.settings)}: " if self.settings else ""
        if point.snr_db is None:
            return f"{head}not reached, since every trial failed"
        chosen = describe({k: v for k, v in point.settings.items() if k not in self.settings})
        if self.reached:
            verdict = chosen or "reached"
        else:
            verdict = f"not reached; the nearest is {chosen}" if chosen else "not reached"
        enob = "" if point.enob is None else f", ENOB {point.enob:.2f}"
        failed = f", {point.failed} failed" if point.failed else ""
        return (
            f"{head}{verdict} ({spell(point.decisions_per_sample, '.4g')} decisions per sample, "
            f"{spell(point.snr_db)} dB, at worst {spell(point.worst_snr_db)}{enob}{failed})"
        )


@dataclass(frozen=True, repr=False)
class SweepResult:
    """A finished sweep."""

    rows: list[dict[str, Any]]  # as in the table, with numbers as numbers and None for no value
    varied: dict[str, list[Any]]  # the options with more than one value, but for the seed

    @classmethod
    def of(cls, sweep: Sweep, rows: Iterable[Row]) -> "SweepResult":
        """From a sweep's table."""
        typed = [{key: _typed(cell) for key, cell in row.items()} for row in rows]
        return cls(typed, varied_in(sweep))

    def __repr__(self) -> str:
        trials, failed = len(self.rows), sum(point.failed for point in self.points)
        return f"SweepResult({trials:,} trials at {len(self.points):,} points, {failed:,} failed)"

    @cached_property
    def points(self) -> list[SweepPoint]:
        """In the grid's order. Seeds count as further trials."""
        groups = defaultdict(list)
        for row in self.rows:
            groups[tuple(row[key] for key in self.varied)].append(row)
        return [
            _summarise(dict(zip(self.varied, values, strict=True)), rows)
            for values, rows in groups.items()
        ]

    def fewest(
        self, snr_db: float | None = None, of: str | None = None, *, enob: float | None = None
    ) -> list[Fewest]:
        """The fewest decisions, or the least value of the option `of`, that reach this SNR.

        A point reaches it if its median does and no trial failed. There is an answer for each
        combination of the other options. `of` defaults to `natural_cost`. In a sweep of a sine, the
        target may be an `enob` instead.
        """
        of = of or natural_cost(self.varied)
        target = check_question(self.varied, snr_db, of, enob, "enob" in self.rows[0])

        def score(point: SweepPoint) -> float:
            median = point.figures(enob is not None)[1]
            return -math.inf if median is None else median

        answers = []
        for settings, points in self.curves(of):
            good = [p for p in points if not p.failed and score(p) >= target]
            cheapest = min(good, key=lambda p: (_cost(p, of), -score(p)), default=None)
            answers.append(Fewest(settings, bool(good), cheapest or max(points, key=score)))
        return answers

    def curves(self, along: str) -> list[Curve]:
        """The points, grouped by the settings of all options but that, or the budget's."""
        return curves_along(self.points, along)

    def plot(
        self, x: str | None = None, reach: float | None = None, *, enob: float | None = None
    ) -> "Figure":
        """The SNR against `x`: decisions, or an option. By default, the longest numeric list.

        `reach` draws a line at that SNR. `enob` plots the ENOB instead, with a line at that.
        """
        from onebit.studies.curves import draw_sweep

        check_axis(self.varied, x)
        return draw_sweep(
            self.points, self.varied, x, reach if enob is None else enob, enob is not None
        )


def varied_in(sweep: Sweep) -> dict[str, list[Any]]:
    """Each option that varies, with its values as the table has them."""
    values: dict[str, dict[Any, None]] = {key: {} for key in sweep.keys if key != "seed"}
    for grid in sweep.grids:
        for key in values.keys() & grid.axes.keys():
            values[key] |= dict.fromkeys(_typed(printable(one.label)) for one in grid.axes[key])
    return {key: list(own) for key, own in values.items() if len(own) > 1}


def natural_cost(varied: Mapping[str, list[Any]]) -> str:
    """What to minimise if nothing is said: the DAC's bits if they vary and the budget does not."""
    fixed_budget = not varied.keys() & BUDGETS
    by_bits = fixed_budget and "dac_bits" in varied and is_numeric(varied["dac_bits"])
    return "dac_bits" if by_bits else DECISIONS


def check_axis(varied: Mapping[str, list[Any]], key: str | None) -> None:
    """Refuse an option that does not vary."""
    if key not in (None, DECISIONS, *varied):
        names = ", ".join(varied) or "nothing"
        raise OnebitError(f"{key!r} does not vary in this sweep, which varies {names}")


def check_question(
    varied: Mapping[str, list[Any]],
    snr_db: float | None,
    of: str,
    enob: float | None,
    is_sine: bool,
) -> float:
    """Refuse what `fewest` could not answer, and return its target."""
    if enob is not None and (snr_db is not None or not is_sine):
        raise OnebitError("`enob` is a target in place of an SNR, and needs sine as the input")
    what, given = ("the SNR to reach", snr_db) if enob is None else ("enob", enob)
    target: float = number(what, given, float, -limits.LARGEST, limits.LARGEST)
    if of != DECISIONS:
        check_axis(varied, of)
        if not is_numeric(varied[of]):
            raise OnebitError(f"there is no fewest {of}, since its values are not all numbers")
    return target


def _typed(cell: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            if math.isfinite(value := kind(cell)) or cell == "inf":
                return value
    return cell or None


def _summarise(settings: dict[str, Any], rows: list[dict[str, Any]]) -> SweepPoint:
    good = [row for row in rows if not row["error"]]
    snrs, enobs, energies = (
        [row[key] for row in good if row.get(key) is not None]
        for key in ("snr_db", "enob", "energy_per_sample")
    )
    return SweepPoint(
        settings=settings,
        trials=len(rows),
        failed=len(rows) - len(good),
        warned=sum(bool(row["warnings"]) for row in good),
        decisions_per_sample=median(row["decisions_per_sample"] for row in good) if good else None,
        snr_db=median(snrs) if good else None,
        worst_snr_db=min(snrs, default=None),
        best_snr_db=max(snrs, default=None),
        enob=median(enobs) if enobs else None,
        worst_enob=min(enobs, default=None),
        best_enob=max(enobs, default=None),
        energy_per_sample=median(energies) if energies else None,
    )


def _cost(point: SweepPoint, of: str) -> Any:
    return point.decisions_per_sample if of == DECISIONS else point.settings[of] or 0
