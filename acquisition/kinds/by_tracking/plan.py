"""The plan of an acquisition by `tracking`."""

from collections.abc import Iterator

import numpy as np

from acquisition.estimation.outcome import Outcome
from acquisition.estimation.totals import Totals
from acquisition.kinds.by_search.follower import SearchRun, search_runs
from acquisition.kinds.by_search.plan import SearchPlan
from acquisition.kinds.by_search.work import SearchWork
from acquisition.kinds.by_tracking.windows import Windows, reach
from acquisition.log.walk import Entries, LogWalk
from acquisition.planning.plan import Elsewhere
from acquisition.searches.trace import Rule, Trace
from protocol.errors import FormatError
from protocol.records import Converted
from reconstruction.parallel import cores


class TrackingPlan(SearchPlan):
    """See `Plan`. Its outcomes are the decoder's, and its steps have the sensor's running value."""

    finest, has_guesses = "the number of decisions", False

    @property
    def holds(self) -> bool:
        return False

    @property
    def uncorrected(self) -> tuple[str, ...]:
        return ()

    @property
    def batches_to_resume(self) -> int:
        return 1 - (-reach(self) // self.search.stretch)

    @property
    def batch_bytes(self) -> int:
        samples = (self.search.stretch + reach(self)) * self.header.sensor.size
        return samples * (600 + 100 * (self.search.ticks or 0)) + 2**24

    def hold_seconds(self, totals: Totals) -> float:
        return super().hold_seconds(Totals(worst_per_sample=self.search.ticks or 0))

    def trace(self, rule: Rule, record: Converted) -> Trace:
        """A capture of another rule brings its own thresholds, and perhaps its own times."""
        from acquisition.searches.tracking import trace_of  # needs Numba

        if record.levels is None:
            return super().trace(rule, record)
        counts, times = np.full(record.samples, self.search.ticks), record.times
        if (
            times is not None
            and (np.diff(times, prepend=0, append=record.samples - 1e-9) >= 0).all()
        ):
            counts = np.bincount(times.astype(np.int64), minlength=record.samples)
        elif times is not None:
            raise FormatError(f"the times from frame {record.frame} are out of order")
        if not 0 < len(record.levels) == len(record.decisions) == counts.sum():
            raise FormatError(f"the decisions from frame {record.frame} do not each have a level")
        return trace_of(record.levels.astype(np.int64), counts)

    def work(self) -> SearchWork:
        return _TrackingWork(self)

    def outcomes(
        self, entries: Entries, walk: LogWalk, elsewhere: Elsewhere | None = None
    ) -> Iterator[Outcome]:
        windows = Windows(self, walk.skip)
        at_once = cores() if self.header.sensor.shape else 1  # a live log is followed as it grows
        for run in search_runs(self, entries, walk, reach(self)):
            yield from windows.add(run, at_once)
        yield from windows.flush()

    def tally(self, entries: Entries, walk: LogWalk, totals: Totals) -> None:
        self.count(entries, walk, totals)


class _TrackingWork(SearchWork):
    def __init__(self, plan: TrackingPlan) -> None:
        super().__init__(plan)
        self._windows = Windows(plan)

    @property
    def estimated_frames(self) -> int:
        return self._windows.done

    def outcomes_of(self, run: SearchRun) -> Iterator[Outcome]:
        return self._windows.add(run)

    def finish(self) -> Iterator[Outcome]:
        return self._windows.flush()
