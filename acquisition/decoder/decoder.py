"""The decoder: estimates from a log alone, and an account of what the log lacks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain

from acquisition.estimation.outcome import Outcome
from acquisition.estimation.totals import Totals
from acquisition.geometry import frame_count
from acquisition.kinds.by_projection.plan import Plan
from acquisition.kinds.by_projection.planner import AnyPlan
from acquisition.kinds.by_projection.solving import BatchSolver, pieces, solve_batches
from acquisition.kinds.by_search.planner import SearchPlan
from acquisition.kinds.by_search.steps import search_runs
from acquisition.log.walk import EVERY_FRAME, Event, LogWalk, Opening
from protocol import records
from protocol.log_reader import Damage
from protocol.records import Frames, Record


class Decoder:
    """Give it what follows the plan in a log, then `settle`. It solves only `frames`."""

    def __init__(
        self,
        plan: AnyPlan,
        frames: range = EVERY_FRAME,
        skip: Callable[[Frames], bool] = lambda record: False,
    ) -> None:
        self.plan, self.frames = plan, frames
        self.totals = Totals() if isinstance(plan, Plan) and plan.reinterprets else Totals.of(plan)
        self.complete = True  # nothing that was asked for is damaged, missing or short
        self._walk = LogWalk(plan.header, frames, skip)

    @property
    def end(self) -> records.End | None:
        """The log's last record, once it has been met."""
        return self._walk.end

    def outcomes(
        self, entries: Iterable[Record | Damage], solve: BatchSolver = solve_batches
    ) -> Iterator[Outcome]:
        """Yield each batch as it is finished, and last the one that the log breaks off in."""
        if isinstance(self.plan, SearchPlan):
            runs = search_runs(self.plan, entries, self._walk)
            outcomes: Iterable[Outcome] = (run.outcome.only(run.wanted) for run in runs)
        else:
            outcomes = solve(self.plan, self._events(self.plan, entries))
        for outcome in outcomes:
            self.totals.add(outcome)
            yield outcome

    def _events(self, plan: Plan, entries: Iterable[Record | Damage]) -> Iterable[Event]:
        events = self._walk.events(entries)
        if not plan.reinterprets:
            return events
        # What one method learnt means nothing to another.
        events = (replace(e, prior={}) if isinstance(e, Opening) else e for e in events)
        if plan.frames_at_once == plan.header.settings.batch:
            return events
        return chain.from_iterable(pieces(plan, events, plan.frames_at_once))

    def settle(self, torn_bytes: int = 0) -> None:
        """Note what the log lacks, once `outcomes` has given its last."""
        asked_for_part, walk, end = self.frames != EVERY_FRAME, self._walk, self.end
        sensor, notes = self.plan.header.sensor, self.totals.notes
        total = 0 if sensor.shape is None else frame_count(sensor.shape, sensor.frame)
        stop = end.frames if end else walk.next_frame
        walk.pass_to(stop if end and end.continued else max(stop, total))
        for frames in walk.missing:
            self.totals.mark("missing", frames)
        if end is None and not walk.satisfied:
            notes.append("the log is unfinished: it has no end record")
        elif end and torn_bytes and not asked_for_part:
            notes.append(f"{torn_bytes:,} stray bytes follow the log's end")
        hurt = bool({"missing", "short"} & self.totals.troubles.keys())
        if walk.damage and (hurt or not asked_for_part):
            first = walk.damage[0]
            lost = sum(damage.stop - damage.start for damage in walk.damage)
            notes.append(
                f"the log is damaged: {lost:,} bytes, from byte {first.start:,} ({first.cause})"
            )
        self.complete = not (hurt or notes)
        notes.extend(self.plan.warnings)
        if end:
            self.totals.add_end(end)
