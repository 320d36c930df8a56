"""A controller at work on the network: its start, its main loop, and its news of each sensor."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from acquisition.controller.logbook import Logbook
from acquisition.geometry import frame_count
from acquisition.kinds.choice import planner_for
from acquisition.network.server import Server
from acquisition.network.worker import SensorWorker, Storage
from acquisition.options import ControllerOptions
from acquisition.planning.plan import Plan
from onebit.feedback.monitoring import Notify, ignore
from onebit.files.paths import make_folder
from onebit.live.options import ServerOptions
from onebit.live.set_server import OpenSets, Outcome, SetServer
from onebit.logs.sets import member_of
from onebit.results.estimate_file import LastingEstimate
from onebit.results.summary import summarise
from protocol import keys, limits
from protocol.errors import AcquisitionError
from protocol.locking import require_posix
from protocol.transport import Listener

ANY_LOCAL_PORT = "tcp://127.0.0.1:*"


@dataclass(frozen=True)
class Ending:
    """When to exit. With none of these, only when stopped."""

    once: bool = False
    linger: float | None = None
    timeout: float | None = None


@contextmanager
def open_server(
    bind: str,
    options: ServerOptions,
    control: ControllerOptions,
    notify: Notify,
    *,
    once: bool = False,
    patience: float | None = None,
) -> Iterator[Server]:
    """Check everything, then bind. At the end, a solve under way gets `patience` seconds."""
    require_posix()
    planner = planner_for(control)
    pair = None if options.key is None else keys.KeyPair.load(options.key)
    if options.allow and not keys.listed(options.allow):
        notify("warning: `allow` lists no key yet, so no sensor can connect")
    listener = Listener(bind, pair, options.allow, _now_and_then(notify), options.insecure)
    with closing(listener):
        capacity = 1 if once else limits.SENSORS
        storage = _storage(options, notify)
        server = SetServer(
            listener, planner, storage, notify, capacity=capacity, memory=options.memory
        )
        try:
            notify(f"waiting for sensors at {listener.endpoint}")
            yield server
        finally:
            server.stop(patience)


def _storage(options: ServerOptions, notify: Notify) -> Storage:
    def open_sink(plan: Plan, logbook: Logbook | None) -> LastingEstimate | None:
        if options.out is None or logbook is None:
            return None
        wanted = options.out / f"{logbook.path.stem}.npy"
        estimate = LastingEstimate(wanted, plan.header)
        if estimate.path != wanted:
            notify(f"writing {estimate.path}, as {wanted.name} is another acquisition's estimate")
        return estimate

    for folder in filter(None, (options.logs, options.out)):
        make_folder(folder)
    return Storage(
        lambda plan, hello: Logbook.open(options.logs, plan, hello, options.part_size),
        open_sink,
    )


def _now_and_then(notify: Notify) -> Notify:
    """A refused peer tries again ten times a second. Say so at most every few seconds."""
    said: dict[str, float] = {}

    def say(text: str) -> None:
        for old in [old for old, when in said.items() if time.monotonic() - when > 5]:
            del said[old]
        if text not in said and len(said) < 20:
            said[text] = time.monotonic()
            notify(text)

    return say


def attend(
    server: Server, ending: Ending, notify: Notify = ignore, tick: Callable[[], None] = ignore
) -> dict[str, Any]:
    """Run the server until `ending`, calling `tick` often. Returns the last finished summary."""
    last: Outcome | None = None
    unfinished, sets = set(), OpenSets()
    while True:
        for worker in server.step():
            member = member_of(worker.sensor.name)
            outcome = summary_of(worker) if worker.finished else worker.error
            if member or sets or not (ending.once and outcome):
                announce_end(worker, notify)
            if member and outcome:
                outcome = sets.end(member, outcome, worker.sensor.shape is not None)
            if isinstance(outcome, dict) or (outcome and ending.once):
                last = outcome
            if worker.finished:
                unfinished.discard(worker.sensor.name)
        while server.refused:
            name, error = server.refused.popleft()
            if member := member_of(name):
                last = sets.refuse(member, error) or last
        unfinished.update(w.sensor.name for w in server.workers if ending.linger is not None)
        tick()
        idle = time.monotonic() - server.last_served
        is_idle = not unfinished and ending.linger is not None and idle > ending.linger
        if last and not sets and (ending.once or is_idle):
            if isinstance(last, Exception):
                raise last
            return last
        if ending.timeout is not None and idle > ending.timeout:
            raise AcquisitionError(f"timed out after {ending.timeout:g} s: no sensor answers")


def announce_end(worker: SensorWorker, notify: Notify) -> None:
    """Say how an acquisition ended."""
    name = worker.sensor.name
    if not worker.finished:
        notify(f"{name}: {worker.error or 'gone; its log resumes when it returns'}")
        return
    summary = summary_of(worker)
    notify(f"{name}: done, with {summary['decisions']:,} decisions")
    for warning in summary["warnings"]:
        notify(f"{name}: warning: {warning}")


def summary_of(worker: SensorWorker) -> dict[str, Any]:
    """What to report of a finished acquisition."""
    plan, totals = worker.plan, worker.totals
    if worker.session:  # it has the totals even if early parts of the log are gone
        done = worker.session.controller.work
        totals = replace(totals, frames=done.frames, samples=done.samples, decisions=done.decisions)
    return summarise(plan, totals).as_json() | {"log": worker.log and str(worker.log)}


class StatusTable:
    """A row of text for each sensor that is being served."""

    COLUMNS = ("sensor", "frames", "decisions per second", "predicted rms error", "retries")

    def __init__(self, server: Server) -> None:
        self._server, self._when = server, time.monotonic()
        self._decisions: dict[SensorWorker, int] = {}

    def rows(self) -> list[list[str]]:
        """The rate is that since the last call."""
        now, rows, counts = time.monotonic(), [], {}
        for worker in self._server.workers:
            if (session := worker.session) is None:
                continue
            sensor, controller, totals = worker.sensor, session.controller.work, worker.totals
            counts[worker] = controller.decisions
            new = counts[worker] - self._decisions.get(worker, worker.inherited)
            total = f" of {frame_count(sensor.shape, sensor.frame):,}" if sensor.shape else ""
            error = totals.predicted_rms if totals.estimated_samples else controller.predicted_rms
            figures = f"{new / (now - self._when):,.0f}", "-" if error is None else f"{error:.2g}"
            frames = f"{controller.frames:,}{total}"
            rows.append([sensor.name, frames, *figures, str(session.link.retries)])
        self._when, self._decisions = now, counts
        return rows
