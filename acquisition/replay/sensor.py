"""A log as the sensor: it gives a live controller the logged decisions."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from acquisition.log.walk import LoggedBatch
from acquisition.replay.difference import DifferenceError, check_same
from protocol import messages
from protocol.messages import Ack, Compare, Decisions, End, Held, Hello, Hold, Reply, Request
from protocol.records import Block, Header


class LoggedSensor:
    """Gives a live controller the logged decisions, as long as it asks the logged questions."""

    def __init__(self, header: Header, batches: Iterator[LoggedBatch], tolerance: float) -> None:
        self.declaration = replace(header.sensor, max_batch=header.settings.batch)
        self.hello = Hello(versions=messages.VERSIONS, sensor=self.declaration)
        self.end: End | None = None
        self.compared = 0
        self._batches, self._batch = batches, next(batches, None)
        radius = header.sensor.radius(header.sensor.size)
        self._tolerance = 0.0 if header.sensor.datasheet.dac else tolerance * radius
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
            if not self.compared:
                raise DifferenceError(
                    "the controller has this acquisition already: give it an empty `logs` folder"
                )
            self.end = request
        return Ack()

    def _hold(self, request: Hold) -> Held:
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
            self._unasked = set() if request.again else set(self._rows)
        return Held(
            starts=frames.starts, valid=frames.valid, over_range=frames.over_range, last=frames.last
        )

    def _compare(self, request: Compare) -> Decisions:
        run = slice(request.offset, request.offset + request.thresholds.shape[1])
        thresholds, decisions = [], []
        for member in request.members.tolist():
            block, index = self._rows.get((member, request.block), (None, 0))
            if block is None or run.stop > block.total or request.row != block.row + run.start:
                row = block.total if block and run.stop > block.total else run.start
                raise DifferenceError(
                    f"frame {request.frame + member}, block {request.block}, row {row} differs: "
                    "the log has no such row"
                )
            thresholds.append(block.thresholds[index, run])
            decisions.append(block.decisions[index, run])
            self._unasked.discard((member, request.block))
        what = "DAC code" if self.declaration.datasheet.dac else "threshold"
        check_same(request, what, request.thresholds, np.array(thresholds), self._tolerance)
        self.compared += request.thresholds.size
        return Decisions(decisions=np.array(decisions))
