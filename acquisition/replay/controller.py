"""A log as the controller: it asks a live sensor the logged questions."""

import secrets
import time
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from acquisition.estimation.plan import REQUEST_OVERHEAD
from acquisition.log.walk import LoggedBatch
from acquisition.replay.difference import DifferenceError, check_same
from protocol import codec, messages
from protocol.errors import AcquisitionError, OnebitError
from protocol.link import Requester
from protocol.messages import Compare, Decisions, End, Hello, Hold, Pong, Reply, Request
from protocol.records import Header
from protocol.transport import Listener


def check_sensor(
    header: Header, batches: Iterator[LoggedBatch], listener: Listener, timeout: float | None
) -> int:
    """Replay to the first sensor that connects. Returns how many of its decisions agreed."""
    sensor, agreed = _LiveSensor(listener, timeout), 0
    try:
        for request, logged in _ask_again(header, batches, sensor.hello):
            _check_reply(request, sensor.ask(request), logged)
            agreed += 0 if logged is None else logged.size
    except OnebitError as error:
        sensor.dismiss(str(error))
        raise
    return agreed


class _LiveSensor:
    """The link to it, from its hello on."""

    def __init__(self, listener: Listener, timeout: float | None) -> None:
        self._listener, self._timeout = listener, timeout
        self._link, self._peer = Requester(secrets.randbits(31)), b""
        while not isinstance(hello := self._receive(), Hello):
            continue
        self.hello = hello

    def ask(self, request: Request) -> Reply:
        welcomed = not isinstance(request, messages.Welcome)
        data = self._link.send(request, time.monotonic())
        self._listener.send(self._peer, data)
        while not (
            isinstance(reply := self._receive(), Reply)
            and self._link.accept(reply, time.monotonic())
        ):
            if isinstance(reply, Hello):
                if welcomed and reply.session != self._link.session:
                    raise AcquisitionError("the sensor restarted: replay again")
                again = self._link.check(time.monotonic())
            else:
                again = (
                    self._link.hear(reply, time.monotonic()) if isinstance(reply, Pong) else None
                )
            if again:
                self._listener.send(self._peer, again)
        return reply

    def dismiss(self, reason: str) -> None:
        self._listener.send(self._peer, codec.encode(messages.Error(reason=reason)))

    def _receive(self) -> messages.Message:
        since = time.monotonic()
        while self._timeout is None or time.monotonic() - since < self._timeout:
            for sender, data in self._listener.receive(0.1, most=1):
                self._peer = self._peer or sender
                if sender == self._peer:
                    if isinstance(message := codec.decode(data), messages.Error):
                        raise AcquisitionError(f"the sensor gave up: {message.reason}")
                    return message
            if again := self._link.overdue(time.monotonic()):
                self._listener.send(self._peer, again)
        raise AcquisitionError(f"timed out after {self._timeout:g} s: no sensor answers")


def _ask_again(
    header: Header, batches: Iterator[LoggedBatch], hello: Hello
) -> Iterator[tuple[Request, NDArray[np.int8] | None]]:
    """The logged controller's requests, each with its decisions, cut to fit a live sensor."""
    logged, live = header.sensor, hello.sensor
    for name in ("frame", "matrix", "seed", "input_range", "norm_bound"):
        if getattr(live, name) != getattr(logged, name):
            raise DifferenceError(
                f"the sensor's {name} is {getattr(live, name)}, "
                f"and the log's is {getattr(logged, name)}"
            )
    if live.datasheet.dac != logged.datasheet.dac:
        raise DifferenceError(
            f"the sensor's DAC is {live.datasheet.dac}, and the log's is {logged.datasheet.dac}"
        )
    yield (
        messages.Welcome(
            version=1, method=header.settings.method, batch=1, blocks=header.settings.stages
        ),
        None,
    )
    total = 0
    for batch in batches:  # a frame at a time, which any sensor can hold
        for frame, start in zip(batch.opening.frames, batch.opening.record.starts, strict=True):
            member = frame - batch.opening.record.frame
            yield Hold(frame=frame, count=1, sample=int(start)), None
            for block in batch.blocks:
                room = (live.max_message - REQUEST_OVERHEAD - 2) // block.thresholds.itemsize
                for index in np.flatnonzero(block.members == member):
                    for offset in range(0, block.total, room):
                        run = np.s_[index : index + 1, offset : offset + room]
                        request = Compare(
                            frame=frame,
                            members=np.zeros(1, np.uint16),
                            block=block.block,
                            row=block.row + offset,
                            offset=offset,
                            thresholds=block.thresholds[run],
                        )
                        total += request.thresholds.size
                        yield request, block.decisions[run]
            yield messages.Release(), None
    yield End(decisions=total), None


def _check_reply(request: Request, reply: Reply, logged: NDArray[np.int8] | None) -> None:
    """Refuse decisions other than the logged ones."""
    if isinstance(request, Compare) and logged is not None:
        if not isinstance(reply, Decisions) or reply.decisions.shape != logged.shape:
            raise DifferenceError(
                f"frame {request.frame}, block {request.block}, row {request.offset} differs: "
                "the sensor gave no decisions for it"
            )
        check_same(request, "decision", reply.decisions, logged)
