"""A sensor on the network: the I/O around `Sensor`."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from protocol import codec
from protocol.errors import AcquisitionError, OnebitError
from protocol.link import Responder
from protocol.messages import Busy, End, Error, Hello, Hold, Ping, Pong, Reply, Request
from protocol.transport import Connection

HELLO_SECONDS = 1.0
_POLL_SECONDS = 0.1


class Answerer(Protocol):
    """A sensor, or a log in its place."""

    hello: Hello
    end: End | None

    def answer(self, request: Request) -> Reply:
        """Act on one request."""


@dataclass(frozen=True)
class Waiting:
    """The sensor has nothing to do."""

    reason: str | None  # None while the controller is at work on this sensor's frames


def serve_controller(
    sensor: Answerer,
    connection: Connection,
    timeout: float | None = None,
    clock: Callable[[], float] = time.monotonic,
) -> Iterator[Request | Waiting]:
    """Answer the controller until it ends the acquisition. Yields at least ten times a second.

    `timeout` bounds each wait for a controller, or for a turn with it.
    """
    link = Responder(sensor.hello, sensor.answer)
    served = spoke = clock()
    connections, refusal = 0, None
    while sensor.end is None:
        data = connection.receive(_POLL_SECONDS)
        request = None
        try:
            match message := data and codec.decode(data):
                case Request():
                    request, refusal = message, None
                    respond = partial(link.respond, message, codec.crc_of(data or b""))
                    may_block = isinstance(message, Hold) and sensor.hello.sensor.shape is None
                    if reply := _staying_alive(respond, connection) if may_block else respond():
                        connection.send(reply)
                    served = spoke = clock()
                case Ping():
                    connection.send(codec.encode(Pong()))
                case Busy(working=True):
                    served, refusal = clock(), None
                case Busy():
                    refusal = message.reason
        except codec.GarbledError:
            message = None
        except OnebitError as error:
            connection.send(codec.encode(Error(reason=str(error))))
            raise
        if isinstance(message, Error):
            kind = OnebitError if message.bad_input else AcquisitionError
            raise kind(f"the controller gave up: {message.reason}")
        if connection.connections > connections or clock() - spoke > HELLO_SECONDS:
            connection.send(link.hello)
            connections, spoke = connection.connections, clock()
        idle = clock() - served
        reason = refusal if connection.connected else None
        if reason is None and idle > (3 if connection.connected else 0.5) * HELLO_SECONDS:
            reason = f"no controller answers at {connection.endpoint}"
        if timeout is not None and idle > timeout and reason:
            raise AcquisitionError(f"timed out after {timeout:g} s: {reason}")
        yield request or Waiting(reason)


def _staying_alive(respond: Callable[[], bytes | None], connection: Connection) -> bytes | None:
    """Wait for live samples, answering meanwhile, so that no other sensor can take the name."""
    outcome: Future[bytes | None] = Future()

    def work() -> None:
        try:
            outcome.set_result(respond())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not wait([outcome], _POLL_SECONDS).done:
        while connection.receive(0):  # a ping, or this very request again
            connection.send(codec.encode(Pong()))
    return outcome.result()


def is_answering(connection: Connection, seconds: float) -> bool:
    """Ask a controller whether it is there. Its routing thread answers, even during solves."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        connection.send(codec.encode(Ping()))
        data = connection.receive(_POLL_SECONDS)
        if data and isinstance(codec.decode(data), Pong):
            return True
    return False
