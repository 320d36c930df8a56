"""A log as the sensor: it gives a live controller the logged decisions."""

from dataclasses import replace

import numpy as np

from acquisition.log.walk import Entries, LogWalk, whole_batches
from acquisition.replay.differences import DONE_ALREADY, Checker, DifferenceError
from protocol import messages
from protocol.messages import Ack, Compare, Decisions, End, Held, Hello, Hold, Reply, Request
from protocol.records import Block, Header


class LoggedSensor:
    """Gives a live controller the logged decisions, as long as it asks the logged questions."""

    def __init__(self, header: Header, entries: Entries, frames: range, checker: Checker) -> None:
        """Only `frames` are checked, but the controller is given all before them too."""
        self._frames, self._checker = frames, checker
        self.declaration = replace(header.sensor, max_batch=header.settings.batch)
        self.hello = Hello(versions=messages.VERSIONS, sensor=self.declaration, timed=True)
        self.end: End | None = None
        self._batches = whole_batches(LogWalk(header).events(entries))
        self._batch = next(self._batches, None)
        radius = header.sensor.radius(header.sensor.size)
        self._tolerance = 0.0 if header.sensor.datasheet.dac else checker.tolerance * radius
        self._rows: dict[tuple[int, int], tuple[Block, int]] = {}  # by (member, block)
        self._unasked: set[tuple[int, int]] = set()
        self._held = -1

    def answer(self, request: Request) -> Reply:
        """As the logged sensor did."""
        if isinstance(request, Compare):
            return self._compare(request)
        if isinstance(request, Hold):
            return self._hold(request)
        if isinstance(request, messages.Release) and self._unasked:
            member, block = min(self._unasked, key=lambda key: key[::-1])
            raise DifferenceError(
                f"frame {self._held + member}, block {block}, row 0 differs: "
                "the controller did not ask for it"
            )
        if isinstance(request, End):
            if self._held < 0:
                raise DifferenceError(DONE_ALREADY)
            self.end = request
        return Ack()

    def _hold(self, request: Hold) -> Held:
        if request.frame >= self._frames.stop:
            self.end = End(decisions=0)  # of the replay; the controller keeps an unfinished log
        while self._batch and self._batch.opening.record.frame < request.frame:
            self._batch = next(self._batches, None)
        if self._batch is None and self.declaration.shape is None:
            nothing = np.zeros(0, np.uint8)
            return Held(starts=nothing, valid=nothing.reshape(0, 1), over_range=nothing, last=True)
        if self._batch is None or self._batch.opening.record.frame != request.frame:
            raise DifferenceError(f"the log has no batch at frame {request.frame}")
        frames = self._batch.opening.record
        if len(frames.starts) > request.count:
            raise DifferenceError(
                f"the controller takes batches of {request.count}: "
                f"set its `batch` to {len(frames.starts)}"
            )
        if self._held != request.frame:
            self._held = request.frame
            self._rows = {
                (m, b.block): (b, i)
                for b in self._batch.blocks
                for i, m in enumerate(b.members.tolist())
            }
            self._unasked = (
                set()
                if request.again
                else {key for key in self._rows if request.frame + key[0] in self._frames}
            )
        return Held(
            starts=frames.starts, valid=frames.valid, over_range=frames.over_range, last=frames.last
        )

    def _compare(self, request: Compare) -> Decisions:
        run = slice(request.offset, request.offset + request.thresholds.shape[1])
        decisions = []
        for member, asked in zip(request.members.tolist(), request.thresholds, strict=True):
            block, index = self._rows.get((member, request.block), (None, 0))
            if block is None or run.stop > block.total or request.row != block.row + run.start:
                row = block.total if block and run.stop > block.total else run.start
                raise DifferenceError(
                    f"frame {request.frame + member}, block {request.block}, row {row} differs: "
                    "the log has no such row"
                )
            if (frame := request.frame + member) in self._frames:
                first, logged = (frame, request.block, run.start), block.thresholds[index, run]
                self._checker.check_thresholds(first, asked, logged, self._tolerance)
            decisions.append(block.decisions[index, run])
            self._unasked.discard((member, request.block))
        return Decisions(decisions=np.array(decisions))
