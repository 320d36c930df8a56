"""A sensor on the network: the I/O around `Sensor`."""

import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from protocol import codec
from protocol.errors import AcquisitionError, OnebitError
from protocol.link import Answerer, Responder
from protocol.messages import Busy, Error, Ping, Pong, Request
from protocol.transport import Connection

HELLO_SECONDS = 1.0
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Waiting:
    """The sensor has nothing to do."""

    reason: str | None  # None while the controller is at work on this sensor's frames


def serve_controller(
    sensor: Answerer,
    connection: Connection,
    timeout: float | None = None,
    clock: Callable[[], float] = time.monotonic,
) -> Generator[Request | Waiting, None, None]:
    """Answer the controller until it ends the acquisition. Yields at least ten times a second.

    `timeout` bounds each wait for a controller, or for a turn with it.
    """
    with _KeepAlive(connection) as keep_alive:
        yield from _answer(sensor, connection, keep_alive, timeout, clock)


def _answer(
    sensor: Answerer,
    connection: Connection,
    keep_alive: "_KeepAlive",
    timeout: float | None,
    clock: Callable[[], float],
) -> Iterator[Request | Waiting]:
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
                    with keep_alive.meanwhile():
                        reply = link.respond(message, codec.crc_of(data or b""))
                    if reply:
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


class _KeepAlive:
    """Sends pongs while the sensor waits for samples or for slow hardware.

    Without them the controller would take the sensor for dead, and give its name away.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection, self._busy = connection, False
        self._socket_lock, self._closed = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> "_KeepAlive":
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed.set()
        self._thread.join()

    @contextmanager
    def meanwhile(self) -> Iterator[None]:
        """Lend the socket to the other thread."""
        self._busy = True
        try:
            yield
        finally:
            with self._socket_lock:
                self._busy = False

    def _run(self) -> None:
        while not self._closed.wait(HELLO_SECONDS):
            with self._socket_lock:
                if self._busy:
                    self._connection.send(codec.encode(Pong(working=True)))


def is_answering(connection: Connection, seconds: float) -> bool:
    """Ask a controller whether it is there. Its routing thread answers, even during solves."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        connection.send(codec.encode(Ping()))
        data = connection.receive(_POLL_SECONDS)
        if data and isinstance(codec.decode(data), Pong):
            return True
    return False
