"""The plan of an acquisition by projections."""

import math
from collections.abc import Container, Iterator

from acquisition.estimation.budget_review import BudgetReview
from acquisition.estimation.outcome import Outcome
from acquisition.estimation.totals import Totals
from acquisition.geometry import frame_count
from acquisition.kinds.by_projection import logged_controller, solving, steps
from acquisition.kinds.by_projection.logged_sensor import LoggedSensor
from acquisition.kinds.by_projection.setup import Projections
from acquisition.kinds.by_projection.work import ProjectionWork
from acquisition.log.walk import Entries, LogWalk
from acquisition.planning.plan import Elsewhere
from acquisition.planning.step import Step
from acquisition.replay.differences import Checker
from acquisition.replay.live_sensor import LiveSensor


class ProjectionPlan(Projections):
    """See `Plan`."""

    finest = "the number of decisions"

    @property
    def solves_for_export(self) -> bool:
        return self.method.exports_tables

    def longest_hold(self, totals: Totals) -> tuple[int, int]:
        return totals.most_decisions, -(-totals.most_decisions // self.header.settings.block_size)

    def totals(self) -> Totals:
        totals, sensor, settings = super().totals(), self.header.sensor, self.header.settings
        if self.shares_budget and sensor.shape and not (settings.target_error or self.reinterprets):
            budget = (settings.bits_per_sample or 0) * math.prod(sensor.shape)
            totals.review = BudgetReview(budget, frame_count(sensor.shape, sensor.frame))
        return totals

    def work(self) -> ProjectionWork:
        return ProjectionWork(self)

    def outcomes(
        self, entries: Entries, walk: LogWalk, elsewhere: Elsewhere | None = None
    ) -> Iterator[Outcome]:
        return solving.solve(self, walk.events(entries), elsewhere)

    def steps(
        self, entries: Entries, walk: LogWalk, solved: Container[int] | None = None
    ) -> Iterator[Step]:
        return steps.steps(self, solving.as_read(self, walk.events(entries)), solved)

    def tally(self, entries: Entries, walk: LogWalk, totals: Totals) -> None:
        solving.tally(self.header, walk.events(entries), totals)

    def play_sensor(self, entries: Entries, frames: range, checker: Checker) -> LoggedSensor:
        return LoggedSensor(self.header, entries, frames, checker)

    def play_controller(
        self, entries: Entries, frames: range, checker: Checker, sensor: LiveSensor
    ) -> None:
        logged_controller.check_sensor(self, entries, frames, checker, sensor)
