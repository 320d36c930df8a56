"""Tell the user when a shared budget went to the wrong batches.

A batch cannot be taken up again once it is released. So if the batches after a hard one turn out
easy, what was kept for them is wasted, and the hard one sets the error of the whole.
"""

import math
from dataclasses import dataclass, field

from acquisition.estimation.troubles import Trouble
from protocol.records import Frames

_DB_PER_DECISION = 6  # per sample
_UNEVEN_DB, _WASTED_SHARE = 12, 0.25


@dataclass
class BudgetReview:
    """For a recording that may take so many decisions, in so many frames."""

    budget: float
    frames: int
    _seen: int = 0
    _by_level: dict[int, tuple[int, int]] = field(default_factory=dict)  # dB: samples, decisions

    def add(self, record: Frames, rms_error: float, decisions: int) -> None:
        """Count one batch."""
        level = round(20 * math.log10(rms_error + 1e-300))
        samples, before = self._by_level.get(level, (0, 0))
        self._by_level[level] = samples + record.samples, before + decisions
        self._seen += len(record.starts)

    def advice(self) -> list[Trouble]:
        """A warning, once every batch has been counted, if much of the budget bought nothing."""
        levels = self._by_level
        if self._seen != self.frames or max(levels) - min(levels) < _UNEVEN_DB:
            return []
        needed = sum(
            max(decisions - samples * (max(levels) - level) / _DB_PER_DECISION, 0)
            for level, (samples, decisions) in levels.items()
        )
        if (wasted := 1 - needed / self.budget) < _WASTED_SHARE:
            return []
        return [Trouble("wasted", size=wasted, cause=f"{self.frames:,}")]
