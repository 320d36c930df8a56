"""The plan of an acquisition by projections."""

import math
from collections.abc import Container, Iterator
from typing import Self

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
from protocol.errors import OnebitError
from protocol.measured_part import MeasuredPart


class ProjectionPlan(Projections):
    """See `Plan`."""

    finest = "the number of decisions"

    @property
    def solves_for_export(self) -> bool:
        return self.method.exports_tables

    def hold_seconds(self, totals: Totals) -> float:
        return self.seconds_for(totals.most_decisions)

    def seconds_for(self, decisions: float) -> float:
        """So many decisions on one frame, with a round trip for each block."""
        rate, delay = self.datasheet.decision_rate, self.datasheet.link_delay or 0.0
        blocks = math.ceil(decisions / self.header.settings.block_size)
        return decisions / rate + blocks * delay if rate else 0.0

    def with_calibration(self, part: MeasuredPart) -> Self:
        if not self.method.reads_thresholds:
            raise OnebitError(
                f"{self.method.name} takes a calibration only while it acquires: "
                "decode with `method` bayes"
            )
        return super().with_calibration(part)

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
