"""A search's log record by record, with every threshold that the search took."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.estimation.outcome import Outcome
from acquisition.kinds.by_search.follower import SearchFollower
from acquisition.kinds.by_search.planner import SearchPlan
from acquisition.log.walk import LogWalk
from acquisition.searches.running import Trace
from protocol.log_reader import Damage
from protocol.records import Converted, Record


@dataclass(frozen=True)
class SearchRun:
    """One record, followed."""

    plan: SearchPlan
    record: Converted
    wanted: range  # its frames that were asked for
    outcome: Outcome
    trace: Trace

    @property
    def thresholds(self) -> NDArray[Any]:
        """For each decision: its DAC code, or with no DAC, its threshold for the centred sample."""
        grid, levels = self.plan.grid, self.trace.thresholds
        return grid.codes(levels) if self.plan.header.sensor.datasheet.dac else grid.values(levels)

    def samples(self) -> Iterator[tuple[int, int, int, slice]]:
        """Each wanted sample's frame, its place in that and in the record, and its decisions."""
        size, first = self.plan.header.sensor.size, self.record.frame
        ends = np.append(0, np.cumsum(self.trace.counts)).tolist()
        stop = min((self.wanted.stop - first) * size, self.record.samples)
        for place in range((self.wanted.start - first) * size, stop):
            yield first + place // size, place % size, place, slice(ends[place], ends[place + 1])


def search_runs(
    plan: SearchPlan, entries: Iterable[Record | Damage], walk: LogWalk | None = None
) -> Iterator[SearchRun]:
    """The records that hold frames which the walk asks for: by default, all."""
    follower = SearchFollower(plan)
    for record, wanted in (walk or LogWalk(plan.header)).conversions(entries, follower.can_take):
        outcome, trace = follower.take(record)
        if wanted:
            yield SearchRun(plan, record, wanted, outcome, trace)
