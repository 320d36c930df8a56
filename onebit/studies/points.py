"""The points of a finished sweep, and how they group into curves."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

DECISIONS = "decisions"
BUDGETS = ("measurements", "bits_per_sample", "target_error", "stages", "resolution")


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
    enob: float | None = None  # the median, in a sweep of a sine
    worst_enob: float | None = None
    best_enob: float | None = None
    energy_per_sample: float | None = None  # the median, in joules

    def figures(self, enob: bool) -> tuple[float | None, ...]:
        """The worst, the median and the best: of the ENOB, or of the SNR."""
        if enob:
            return self.worst_enob, self.enob, self.best_enob
        return self.worst_snr_db, self.snr_db, self.best_snr_db

    def cells(self) -> dict[str, object]:
        """As a row of a printed table, by the heading of each column."""
        return {key: "" if value is None else value for key, value in self.settings.items()} | {
            "decisions per sample": spell(self.decisions_per_sample, ".4g"),
            "median SNR (dB)": spell(self.snr_db),
            "worst": spell(self.worst_snr_db),
            "best": spell(self.best_snr_db),
            "ENOB": "" if self.enob is None else f"{self.enob:.2f}",
            "J per sample": ""
            if self.energy_per_sample is None
            else f"{self.energy_per_sample:.3g}",
            "warned": self.warned or "",
            "failed": self.failed or "",
        }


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
    return ", ".join(f"{key} {value}" for key, value in settings.items() if value is not None)


def spell(value: float | None, form: str = ".1f") -> str:
    """A figure, or a dash for none."""
    return "–" if value is None else format(value, form)
