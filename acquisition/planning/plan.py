"""What the log and the server need of a plan, whichever kind of converter it is for."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from acquisition.estimation.correction import Correction
from protocol.declaration import Datasheet
from protocol.records import Header, Record

_KEPT_ON_RESUME = ("batch", "short_batches", "parameters", "required")
_UNTIMED = "the sensor does not report the time between frames, so the estimate has no time axis"


@dataclass(frozen=True)
class BasePlan(ABC):
    """A log's header, with whatever goes with it."""

    header: Header
    notes: tuple[str, ...] = field(default=(), kw_only=True)  # warnings about the whole acquisition

    @property
    @abstractmethod
    def method_name(self) -> str:
        """That of the method that runs, which in decoding may be another than the log's."""

    @property
    @abstractmethod
    def batch_bytes(self) -> int:
        """About how much memory the controller needs for this acquisition."""

    @property
    def shares_budget(self) -> bool:
        """Whether hard frames may get what easy ones save."""
        return False

    @property
    def corrects_hysteresis(self) -> bool:
        """Whether the method can use a threshold that is known only after its decision."""
        return False

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes, and what the header itself calls for."""
        return (*self.notes, _UNTIMED) if self.header.sensor.rate_in_frames else self.notes

    @cached_property
    def correction(self) -> Correction | None:
        """The header's calibration, if it has one."""
        if (part := self.header.settings.calibration) is None:
            return None
        return Correction(self.header.sensor.datasheet, part, self.corrects_hysteresis)

    @cached_property
    def datasheet(self) -> Datasheet:
        """The sensor's, less what a calibration corrects."""
        if self.correction is None:
            return self.header.sensor.datasheet
        return self.correction.datasheet(self.header.settings.search is not None)

    def opening(self) -> Iterator[Record]:
        """The records with which the log begins."""
        yield self.header

    def continuing(self, header: Header, finished: bool = False) -> Self | None:
        """This plan under an existing log's header, if that is of the same source and settings.

        A log of version 0.2 does not identify own code. It is resumed, but once it is `finished`
        nothing shows that it is of this code.
        """
        logged, mine, sensor = header.settings, self.header.settings, self.header.sensor
        if not finished:
            mine = mine if logged.method_digest else replace(mine, method_digest=None)
        if not (finished and sensor.front_end_digest):
            sensor = sensor.as_logged(header.sensor)
        kept = {key: getattr(logged, key) for key in _KEPT_ON_RESUME}
        if header.sensor != sensor or replace(mine, **kept) != logged:
            return None
        return replace(self, header=header)
