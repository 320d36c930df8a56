"""The decoder: estimates from a log alone, and an account of what the log lacks."""

from collections.abc import Callable, Iterator

from acquisition.estimation.outcome import Outcome
from acquisition.estimation.troubles import Trouble
from acquisition.geometry import frame_count
from acquisition.log.walk import EVERY_FRAME, Entries, LogWalk
from acquisition.planning.plan import Elsewhere, Plan
from protocol import records


class Decoder:
    """Give it what follows the plan in a log, then `settle`. It solves only `frames`."""

    def __init__(
        self,
        plan: Plan,
        frames: range = EVERY_FRAME,
        skip: Callable[[records.Frames], bool] = lambda record: False,
    ) -> None:
        self.plan, self.frames, self.totals = plan, frames, plan.totals()
        self.complete = True  # nothing that was asked for is damaged, missing or short
        self._walk = LogWalk(plan.header, frames, skip)

    @property
    def end(self) -> records.End | None:
        """The log's last record, once it has been met."""
        return self._walk.end

    def outcomes(self, entries: Entries, elsewhere: Elsewhere | None = None) -> Iterator[Outcome]:
        """Yield each batch as it is finished, and last the one that the log breaks off in."""
        for outcome in self.plan.outcomes(entries, self._walk, elsewhere):
            self.totals.add(outcome)
            yield outcome

    def settle(self, torn_bytes: int = 0) -> None:
        """Note what the log lacks, once `outcomes` has given its last."""
        asked_for_part, walk, end = self.frames != EVERY_FRAME, self._walk, self.end
        sensor, flaws = self.plan.header.sensor, []
        total = 0 if sensor.shape is None else frame_count(sensor.shape, sensor.frame)
        stop = end.frames if end else walk.next_frame
        walk.pass_to(stop if end and end.continued else max(stop, total))
        for frames in walk.missing:
            self.totals.mark("missing", frames)
        if end is None and not walk.satisfied:
            flaws.append(Trouble("unfinished"))
        elif end and torn_bytes and not asked_for_part:
            flaws.append(Trouble("stray", size=torn_bytes))
        hurt = bool({"missing", "short"} & self.totals.flagged.keys())
        if walk.damage and (hurt or not asked_for_part):
            first, lost = walk.damage[0], sum(each.stop - each.start for each in walk.damage)
            where = f"from byte {first.start:,} ({first.cause})"
            flaws.append(Trouble("damaged", size=lost, cause=where))
        self.complete = not (hurt or flaws)
        self.totals.notes += flaws
        if end:
            self.totals.add_end(end)
