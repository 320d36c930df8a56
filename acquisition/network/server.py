"""The controller on the network. This thread only routes, so solves never block the socket."""

import queue
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from acquisition.estimation.plan import Planner
from acquisition.network.worker import Attendant, Storage
from protocol import codec, limits
from protocol.errors import AcquisitionError, OnebitError
from protocol.log_writer import LogInUseError, LogWriteError
from protocol.messages import Busy, Error, Hello, Message, Ping, Pong, Reply
from protocol.transport import Listener

DEFAULT_MEMORY = 2 * 2**30
PROBE_SECONDS = 3.0  # for the holder of a name to answer, once another sensor wants it
IDLE_SECONDS = 60.0  # before a silent sensor gives up its memory; its next hello resumes it
RETRY_SECONDS = 3.0  # before a log that is locked, or on a full disk, is tried again
_TICK_SECONDS = 0.05


@dataclass
class _Seat:
    """A sensor that is being served."""

    attendant: Attendant
    peer: bytes
    heard: float = field(default_factory=time.monotonic)
    probed: float | None = None  # when it was first sent a ping that it has not answered


class Server:
    """Serves many sensors, each with its own attendant and log."""

    def __init__(
        self,
        listener: Listener,
        planner: Planner,
        storage: Storage,
        notify: Callable[[str], None],
        *,
        capacity: int = limits.SENSORS,
        memory: int = DEFAULT_MEMORY,
        idle_seconds: float = IDLE_SECONDS,
    ) -> None:
        self._listener, self._planner, self._storage = listener, planner, storage
        self._notify, self._capacity, self._memory = notify, capacity, memory
        self._idle_seconds = idle_seconds
        self._seats: dict[str, _Seat] = {}  # by the sensor's name
        self._outbox: queue.SimpleQueue[tuple[Attendant, bytes]] = queue.SimpleQueue()
        self._told: dict[bytes, str] = {}  # each peer's last refusal, so that it is reported once
        self._blocked: dict[str, tuple[float, str]] = {}  # by name: until when, and why
        self.last_served = time.monotonic()

    @property
    def attendants(self) -> list[Attendant]:
        """One for each sensor that is being served."""
        return [seat.attendant for seat in self._seats.values()]

    def step(self) -> list[Attendant]:
        """Route for a moment. Returns the attendants that have ended, well or not."""
        for peer, data in self._listener.receive(_TICK_SECONDS):
            try:
                self._route(peer, codec.decode(data))
            except codec.GarbledError as error:
                self._report(peer, f"ignored a message: {error}")
            except OnebitError as error:
                self._refuse(peer, error)
        ended = [seat for seat in self._seats.values() if not seat.attendant.is_alive()]
        while not self._outbox.empty():
            attendant, data = self._outbox.get()
            self._listener.send(self._seats[attendant.sensor.name].peer, data)
        self._watch()
        return list(self._clear(ended))

    def stop(self, patience: float) -> bool:
        """Dismiss every attendant. False if one is still solving; its log is whole all the same."""
        deadline = time.monotonic() + patience
        for attendant in self.attendants:
            attendant.dismiss()
        for attendant in self.attendants:
            attendant.join(max(0.0, deadline - time.monotonic()))
        return not any(attendant.is_alive() for attendant in self.attendants)

    def _route(self, peer: bytes, message: Message) -> None:
        seat = self._seat_of(peer)
        if seat:
            seat.heard, seat.probed = time.monotonic(), None
        match message:
            case Reply() if seat:
                seat.attendant.deliver(message)
            case Hello():
                self._greet(peer, message)
            case Ping():
                self._tell(peer, Pong())
            case Error() if seat:
                seat.attendant.error = AcquisitionError(f"the sensor gave up: {message.reason}")
                seat.attendant.dismiss()

    def _seat_of(self, peer: bytes) -> _Seat | None:
        return next((seat for seat in self._seats.values() if seat.peer == peer), None)

    def _greet(self, peer: bytes, hello: Hello) -> None:
        name = hello.sensor.name
        if (before := self._seat_of(peer)) and before.attendant.sensor.name != name:
            before.peer = b""  # one connection is one sensor
        seat = self._seats.get(name)
        if name in self._blocked:
            self._wait(peer, name, self._blocked[name][1])
        elif seat is None:
            self._admit(peer, hello)
        elif seat.peer != peer and self._answers_probe(seat):
            self._wait(peer, name, f"another sensor is using the name {name}")
        elif seat.attendant.sensor != hello.sensor:
            seat.attendant.dismiss()
            self._tell(peer, Busy(reason=f"the last log of {name} is being closed", working=True))
        else:
            seat.peer, seat.heard, seat.probed = peer, time.monotonic(), None
            if seat.attendant.working:
                self._tell(peer, Busy(reason="the controller is solving", working=True))
            else:
                seat.attendant.deliver(hello)

    def _answers_probe(self, seat: _Seat) -> bool:
        now = time.monotonic()
        seat.probed = seat.probed or now
        return self._tell(seat.peer, Ping()) and now - seat.probed < PROBE_SECONDS

    def _admit(self, peer: bytes, hello: Hello) -> None:
        name = hello.sensor.name
        hello.sensor.open_matrix()
        plan = self._planner.plan(hello.sensor, hello.time)
        if plan.batch_bytes > self._memory:
            raise OnebitError(
                f"{name} needs {plan.batch_bytes >> 20:,} MiB, but the controller's limit is "
                f"{self._memory >> 20:,} MiB: use smaller frames or blocks, or raise --memory"
            )
        in_use = sum(attendant.plan.batch_bytes for attendant in self.attendants)
        if len(self._seats) >= self._capacity or in_use + plan.batch_bytes > self._memory:
            full = len(self._seats) >= self._capacity
            limit = f"{self._capacity} at a time" if full else f"{self._memory >> 20:,} MiB"
            self._wait(peer, name, f"other sensors fill the controller's limit of {limit}")
            for seat in self._seats.values():
                if not self._answers_probe(seat):
                    seat.attendant.dismiss()
            return
        attendant = Attendant(plan, hello, self._storage, self._post, self._notify)
        try:
            attendant.start()
        except RuntimeError:
            self._wait(peer, name, "the controller has no memory for another thread")
        else:
            self._seats[name] = _Seat(attendant, peer)

    def _post(self, attendant: Attendant, data: bytes) -> None:
        self._outbox.put((attendant, data))
        self._listener.wake()

    def _watch(self) -> None:
        now = time.monotonic()
        self._blocked = {name: why for name, why in self._blocked.items() if why[0] > now}
        for seat in self._seats.values():
            if seat.attendant.working and seat.probed is None:
                seat.heard = now
            self.last_served = max(self.last_served, seat.heard)
            if now - seat.heard > self._idle_seconds:
                seat.attendant.dismiss()

    def _clear(self, ended: list[_Seat]) -> Iterator[Attendant]:
        for seat in ended:
            name, error = seat.attendant.sensor.name, seat.attendant.error
            del self._seats[name]
            if isinstance(error, LogInUseError) or (
                isinstance(error, LogWriteError) and self._capacity > 1
            ):
                self._blocked[name] = time.monotonic() + RETRY_SECONDS, str(error)
                self._wait(seat.peer, name, str(error))
                continue
            if error:
                bad_input = not isinstance(error, AcquisitionError)
                self._tell(
                    seat.peer,
                    Error(reason=str(error)[: limits.TEXT_CHARACTERS], bad_input=bad_input),
                )
            yield seat.attendant

    def _wait(self, peer: bytes, name: str, reason: str) -> None:
        self._tell(peer, Busy(reason=reason[: limits.TEXT_CHARACTERS]))
        self._report(peer, f"{name} waits: {reason}")

    def _refuse(self, peer: bytes, error: OnebitError) -> None:
        self._tell(peer, Error(reason=str(error)[: limits.TEXT_CHARACTERS], bad_input=True))
        self._report(peer, f"refused a sensor: {error}")
        if seat := self._seat_of(peer):
            seat.attendant.dismiss()

    def _report(self, peer: bytes, text: str) -> None:
        if self._told.get(peer) != text:
            if len(self._told) >= limits.SENSORS:
                self._told.clear()
            self._told[peer] = text
            self._notify(text)

    def _tell(self, peer: bytes, message: Message) -> bool:
        return bool(peer) and self._listener.send(peer, codec.encode(message))
