"""A search's log as the sensor. A live controller only chooses the settings, and follows."""

import numpy as np

from acquisition.log.walk import Entries
from acquisition.replay.differences import DONE_ALREADY, Checker, DifferenceError
from protocol import messages
from protocol.messages import Ack, End, Hello, Reply, Request
from protocol.records import Converted, Header


class LoggedSearch:
    """Gives a live controller the logged decisions, if it asks for the logged search."""

    def __init__(self, header: Header, entries: Entries, frames: range, checker: Checker) -> None:
        self._search, self._frames, self._checker = header.settings.search, frames, checker
        name, digest = header.settings.method, header.settings.method_digest
        listed = f"{name}:{digest.hex()}" if digest else name
        self.hello = Hello(
            versions=messages.VERSIONS,
            sensor=header.sensor,
            searches=(listed,),
            search_keys=self._search.required if self._search else None,
        )
        self.end: End | None = None
        self._records = (entry for entry in entries if isinstance(entry, Converted))
        self._record, self._began = next(self._records, None), False

    def answer(self, request: Request) -> Reply:
        """As the logged sensor did."""
        if isinstance(request, messages.Welcome) and request.search != self._search:
            raise DifferenceError(
                f"the controller asks for {request.search or request.method}, "
                f"and the log has {self._search}"
            )
        if isinstance(request, End):
            if not self._began:
                raise DifferenceError(DONE_ALREADY)
            self.end = request
        return self._convert(request) if isinstance(request, messages.Convert) else Ack()

    def _convert(self, request: messages.Convert) -> Reply:
        self._began = True
        while self._record and self._record.frame < request.frame:
            self._record = next(self._records, None)
        if request.frame >= self._frames.stop:
            self.end = End(decisions=0)
        if (record := self._record) is None:
            nothing = np.zeros(0, np.int8)
            return messages.Converted(start=request.sample, samples=0, decisions=nothing, last=True)
        if record.frame != request.frame:
            raise DifferenceError(f"the log has no record at frame {request.frame}")
        if record.levels is not None:
            raise DifferenceError("the log is a capture of another rule, which no sensor runs")
        self._checker.agreed += 0 if self.end else len(record.decisions)
        return messages.Converted(
            start=record.start,
            samples=record.samples,
            decisions=record.decisions,
            fresh=record.carried is not None,
            last=record.last,
            over_range=record.over_range,
        )
