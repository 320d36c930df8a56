"""The sensor, as a state machine without I/O: a request in, a reply out.

It keeps track of which frames are held. The holding and comparing are done by a `Simulation`, or by
real hardware through a `HardwareDriver`.
"""

import secrets
from dataclasses import replace

from acquisition.sensor.hardware import HardwareDriver, Instrument
from acquisition.sensor.simulation import Simulation
from acquisition.sensor.source import Source
from protocol import limits, messages
from protocol.declaration import Declaration
from protocol.errors import FormatError
from protocol.messages import Ack, Compare, Decisions, End, Held, Hold, Lost, Reply, Request


class Sensor:
    """Holds a batch of frames and answers the controller's questions about them."""

    def __init__(
        self, source: Source | Instrument, declaration: Declaration, front_end: object = None
    ) -> None:
        self.declaration = declaration
        instance = 0 if declaration.source_digest else 1 + secrets.randbits(30)
        self.hello = messages.Hello(
            versions=messages.VERSIONS, sensor=declaration, instance=instance
        )
        self.end: End | None = None
        self.device = (
            HardwareDriver(source, declaration)
            if isinstance(source, Instrument)
            else Simulation(source, declaration, front_end)
        )
        self._matrix = declaration.open_matrix()
        self._first = -1  # of the held frames
        self._held: Held | None = None
        self._next_sample: int | None = None  # of a live stream

    def answer(self, request: Request) -> Reply:
        """Act on one request."""
        match request:
            case Compare():
                return self._compare(request)
            case Hold():
                return self._hold(request)
            case messages.Welcome() if request.version not in messages.VERSIONS:
                raise FormatError(f"the controller chose the unknown version {request.version}")
            case End():
                self.end = request
            case messages.Release():
                self._held = None
        return Ack()

    def _hold(self, request: Hold) -> Held | Lost:
        held, count = self._held, len(self._held.starts) if self._held else 0
        enough = held and (
            count == request.count or ((held.last or request.partial) and count < request.count)
        )
        if held and enough and self._first == request.frame:
            return held
        sensor = self.declaration
        limits.check("the number of frames to hold", request.count, 1, sensor.max_batch)
        live = sensor.shape is None
        if live and request.again:
            return Lost()
        # After a restart nobody knows how much went by. A frame's worth marks the place.
        gap = live and request.sample > 0 and self._next_sample != request.sample
        sample = request.sample + gap * sensor.size
        held = self.device.hold(request, sample)
        self._first, self._next_sample = request.frame, sample + int(held.valid.sum())
        self._held = replace(held, gap=gap)
        return self._held

    def _compare(self, request: Compare) -> Decisions | Lost:
        members, rows = request.members, request.thresholds.shape[1]
        if self._held is None or request.frame != self._first:
            return Lost()
        if members.max() >= len(self._held.starts):
            raise FormatError("the controller asked about a frame beyond the batch")
        limits.check(
            "the number of entries of A in a request",
            rows * self.declaration.size,
            1,
            limits.BLOCK_ENTRIES,
        )
        matrix = self._matrix.rows(request.row, rows)
        return Decisions(decisions=self.device.decide(matrix, request))
