"""The controller's work under a search: it logs the sensor's decisions, and follows them."""

from collections.abc import Iterator
from dataclasses import replace

from acquisition.estimation.outcome import Outcome
from acquisition.kinds.by_search.follower import SearchFollower, SearchRun
from acquisition.kinds.by_search.setup import Search
from acquisition.planning.phases import SEARCH, Phase
from acquisition.planning.work import Work
from acquisition.searches.running import load_kernels
from protocol import messages, records
from protocol.errors import FormatError
from protocol.messages import Convert, Reply, Request, Welcome
from protocol.records import Record


class SearchWork(Work):
    def __init__(self, plan: Search) -> None:
        super().__init__(SEARCH)
        if plan.own is None:  # now, since a live sensor's buffer fills from the first request on
            load_kernels()
        self.plan, self._follower = plan, SearchFollower(plan)
        self._checked: SearchRun | None = None  # the record that is being logged

    def welcome(self, plain: Welcome) -> Welcome:
        return replace(plain, search=self.plan.search, carried=self._follower.carried)

    def request(self, phase: Phase) -> Request:
        stretch = self.plan.search.stretch
        return Convert(frame=self.frames, count=stretch - self.frames % stretch, sample=self.length)

    def records_of(self, reply: Reply, phase: Phase) -> Iterator[Record]:
        if not isinstance(reply, messages.Converted):
            return
        if not reply.samples:  # a live sensor has nothing yet, or nothing more
            self.signal_ended = reply.last and self.plan.header.sensor.shape is None
            if reply.last and not self.signal_ended:
                raise FormatError("the recording ended before its declared length")
            if self.signal_ended:
                self.length = max(self.length, reply.start)
            return
        if reply.start < self.length:
            raise FormatError("the sensor sent samples that the log has already")
        fresh = reply.fresh or self.frames % self.plan.search.stretch == 0
        record = records.Converted(
            frame=self.frames,
            start=reply.start,
            samples=reply.samples,
            decisions=reply.decisions,
            carried=self._follower.carried if fresh else None,
            last=reply.last,
            over_range=reply.over_range,
        )
        self._checked = self._follow(record)  # decisions that do not fit are never logged
        yield record

    def apply(self, record: Record) -> Iterator[Outcome]:
        if isinstance(record, records.Converted):
            follower = self._follower
            run, self._checked = self._checked or self._follow(record), None
            self.frames, self.length = follower.frame, follower.length
            self.samples, self.decisions = follower.carried.samples, follower.carried.decisions
            self.signal_ended = record.last
            yield from self.outcomes_of(run)

    def outcomes_of(self, run: SearchRun) -> Iterator[Outcome]:
        """The estimates that a logged record completes."""
        yield run.outcome

    def _follow(self, record: records.Converted) -> SearchRun:
        outcome, trace = self._follower.take(record)
        frames = range(record.frame, self._follower.frame)
        return SearchRun(self.plan, record, frames, outcome, trace)
