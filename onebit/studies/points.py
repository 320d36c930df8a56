"""The points of a finished sweep, and how they group into curves."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

DECISIONS = "decisions"
BUDGETS = ("measurements", "bits_per_sample", "target_error", "stages")


@dataclass(frozen=True)
class SweepPoint:
    """The trials at one point of the grid. Its figures are None if they all failed."""

    settings: dict[str, Any]  # of the options that vary
    trials: int
    failed: int
    warned: int
    decisions_per_sample: float | None  # the median
    snr_db: float | None  # the median
    worst_snr_db: float | None
    best_snr_db: float | None

    def cells(self) -> list[object]:
        """As a row of a printed table: the settings, the cost, three SNRs, and two counts."""
        snrs = (spell(snr) for snr in (self.snr_db, self.worst_snr_db, self.best_snr_db))
        cost = spell(self.decisions_per_sample, ".4g")
        return [*self.settings.values(), cost, *snrs, self.warned or "", self.failed or ""]


Curve = tuple[dict[str, Any], list[SweepPoint]]  # the settings that its points share, and those


def curves_along(points: list[SweepPoint], along: str) -> list[Curve]:
    """Group points by every option but `along`; or, along the decisions, but the budget's."""
    free = BUDGETS if along == DECISIONS else (along,)
    groups = defaultdict(list)
    for point in points:
        groups[tuple(item for item in point.settings.items() if item[0] not in free)].append(point)
    return [(dict(shared), group) for shared, group in groups.items()]


def is_numeric(values: Iterable[Any]) -> bool:
    """Whether all are numbers."""
    return all(isinstance(value, int | float) for value in values)


def describe(settings: Mapping[str, Any]) -> str:
    """Such as "method bayes, dac_bits 12"."""
    return ", ".join(f"{key} {value}" for key, value in settings.items())


def spell(value: float | None, form: str = ".1f") -> str:
    """A figure, or a dash for none."""
    return "–" if value is None else format(value, form)
