"""One thread for each sensor: it keeps the log and runs the solves, away from the socket."""

import queue
import secrets
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Protocol

from acquisition.controller.logbook import Logbook, may_continue
from acquisition.controller.machine import Controller
from acquisition.controller.session import Session
from acquisition.decoder import Decoder
from acquisition.estimation.outcome import Outcome
from acquisition.log import names
from acquisition.log.reading import read_header
from acquisition.log.walk import LogWalk
from acquisition.planning.phases import LogState
from acquisition.planning.plan import Plan
from protocol.errors import AcquisitionError, OnebitError
from protocol.log_reader import LogReader
from protocol.messages import Hello, Pong, Reply
from protocol.records import End, Frames, Record
from reconstruction.parallel import one_blas_thread

FAREWELL_SECONDS = 5.0  # for the sensor to acknowledge the end
_TICK_SECONDS = 0.1
_INBOX = 256  # many pongs may come at once, behind a slow request


class Sink(Protocol):
    """Takes an acquisition's estimates as they finish."""

    def put(self, outcome: Outcome) -> None:
        """Keep a batch. The same one may come twice."""

    def has(self, record: Frames) -> bool:
        """Whether a batch is kept already, from before a restart."""

    def settle(self, length: int) -> None:
        """The signal has this many samples. Those that never came are missing."""

    def close(self) -> None:
        """No more will come."""


@dataclass(frozen=True)
class Storage:
    """Where the controller's results go."""

    open_log: Callable[[Plan, Hello], Logbook | None]
    open_sink: Callable[[Plan, Logbook | None], Sink | None]


class SensorWorker(threading.Thread):
    """Serves one sensor. Other threads may read its public attributes at any time."""

    def __init__(
        self,
        plan: Plan,
        hello: Hello,
        key: str | None,
        storage: Storage,
        send: Callable[["SensorWorker", bytes], None],
        notify: Callable[[str], None],
    ) -> None:
        super().__init__(daemon=True)
        header = replace(plan.header, instance=hello.instance, key=key)
        self.plan, self.sensor = replace(plan, header=header), hello.sensor
        self.session: Session | None = None
        self.log: Path | None = None
        self.totals = self.plan.totals()
        self.inherited = 0  # decisions that were in the log already
        self.working = True
        self.error: OnebitError | None = None
        self._storage, self._send, self._notify = storage, send, notify
        self._inbox: queue.Queue[tuple[Hello | Reply | Pong, bool]] = queue.Queue(_INBOX)
        self._hello = hello
        self._inbox.put((hello, True))
        self._dismissed = threading.Event()
        self._logbook: Logbook | None = None
        self._sink: Sink | None = None

    @property
    def finished(self) -> bool:
        """Whether the log is complete."""
        return (
            self.session is not None and self.session.controller.work.log_state is LogState.COMPLETE
        )

    def serves(self, hello: Hello, key: str | None) -> bool:
        """Whether a sensor that says this hello under this key may go on with this log."""
        return hello.sensor == self.sensor and may_continue(self.plan.header, hello, key)

    def deliver(self, message: Hello | Reply | Pong, reconnected: bool = False) -> None:
        """Pass a message on. A flood is dropped, which the link survives."""
        with suppress(queue.Full):
            self._inbox.put_nowait((message, reconnected))

    def dismiss(self) -> None:
        """Stop after the work in hand."""
        self._dismissed.set()

    def run(self) -> None:
        """Open the log, then answer until the end."""
        try:
            with one_blas_thread(), ExitStack() as stack:
                self._serve(self._open(stack))
        except OnebitError as error:
            self.error = error
        except MemoryError:
            self.error = AcquisitionError("out of memory: use smaller frames or a smaller batch")
        except Exception as error:  # one sensor's failure must not silence the report of it
            self.error = AcquisitionError(f"internal error: {error!r}")

    def _open(self, stack: ExitStack) -> Session:
        logbook = self._logbook = self._storage.open_log(self.plan, self._hello)
        if logbook:
            stack.enter_context(closing(logbook))
            self.plan, self.log = logbook.plan, logbook.path
        self._sink = self._storage.open_sink(self.plan, logbook)
        if self._sink:
            stack.enter_context(closing(self._sink))
        controller = Controller(self.plan)
        if logbook and logbook.resumed:
            self._notify(f"{self.sensor.name}: taking up {logbook.path}")
            controller.restore(logbook.last_batch())
            self._catch_up(logbook.path, controller.work.estimated_frames)
            if logbook.end:
                self._end(logbook.end)
        elif logbook:
            first = next(names.candidates(logbook.path.parent, self.sensor.name))
            taken = f", as {first.name} is damaged or holds another acquisition"
            why = taken if first != logbook.path else ""
            self._notify(f"{self.sensor.name}: logging to {logbook.path}{why}")
        self.inherited = controller.work.decisions
        self.session = Session(controller, secrets.randbits(31), time.monotonic)
        return self.session

    def _serve(self, session: Session) -> None:
        heard = time.monotonic()
        while not (session.controller.done or self._dismissed.is_set()):
            self.working = False
            try:
                message, reconnected = self._inbox.get(timeout=_TICK_SECONDS)
            except queue.Empty:
                if self.finished and time.monotonic() - heard > FAREWELL_SECONDS:
                    return
                if again := session.overdue():
                    self._send(self, again)
            else:
                self.working = True
                self._act(session.receive(message, reconnected))
                heard = time.monotonic()

    def _act(self, outputs: Iterable[Record | Outcome | bytes]) -> None:
        for output in outputs:
            if isinstance(output, bytes):
                self._send(self, output)
            elif isinstance(output, Outcome):
                self.totals.add(output)
                if self._sink:
                    self._sink.put(output)
            else:
                if self._logbook:
                    self._logbook.append(output)
                if isinstance(output, End):
                    self._end(output)

    def _end(self, end: End) -> None:
        self.totals.add_end(end)
        if self._sink:
            self._sink.settle(end.length)

    def _catch_up(self, log: Path, frames: int) -> None:
        """Count the first `frames` from the log, and decode whichever of them the sink lacks."""
        self.totals = self.plan.totals()
        for part in names.existing_parts(log) if frames else []:
            with LogReader(part) as reader:
                plan = replace(self.plan, header=read_header(reader))
                plan.tally(reader, LogWalk(plan.header, range(frames)), self.totals)
            if self._sink:
                with LogReader(part) as reader:
                    for outcome in Decoder(plan, range(frames), self._sink.has).outcomes(
                        islice(reader, 1, None)
                    ):
                        self._sink.put(outcome)
