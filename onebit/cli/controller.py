"""`onebit controller`."""

import re
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from acquisition.estimation.plan import Plan, Planner
from acquisition.log.logbook import Logbook
from acquisition.network.server import Server
from acquisition.network.worker import SensorWorker, Storage
from acquisition.options import ControllerOptions
from onebit.cli import plugins
from onebit.cli.console import notice, report
from onebit.cli.delivery import summarise
from onebit.cli.exits import Stopped
from onebit.cli.watch import watching
from onebit.files.estimate_file import EstimateFile
from onebit.files.paths import make_folder
from protocol import keys, limits
from protocol.endpoints import is_local
from protocol.errors import AcquisitionError, OnebitError
from protocol.transport import Listener

_STOP_SECONDS = 2.0


@dataclass(frozen=True)
class Ending:
    """When to exit. With none of these, only when stopped."""

    once: bool = False
    linger: float | None = None
    timeout: float | None = None


def folders(logs: Path, out: Path | None, part_size: str | None) -> Callable[[], Storage]:
    """Storage in these folders. They are made later, once all else is checked."""
    part_bytes = None if part_size is None else _bytes("--part-size", part_size)

    def open_sink(plan: Plan, logbook: Logbook | None) -> EstimateFile | None:
        if out is None or logbook is None:
            return None
        return EstimateFile.for_log(out / f"{logbook.path.stem}.npy", plan.header)

    def make() -> Storage:
        for folder in filter(None, (logs, out)):
            make_folder(folder)
        return Storage(
            lambda plan, hello: Logbook.open(logs, plan, hello.instance, part_bytes), open_sink
        )

    return make


def _bytes(flag: str, text: str) -> int:
    found = re.fullmatch(r"(?i)(\d{1,15}(?:\.\d+)?) *([kmgt]?)(?:i?b)?", text)
    if (
        not found
        or (size := int(float(found[1]) * 1024 ** " kmgt".index(found[2].lower() or " "))) < 1
    ):
        raise OnebitError(f"{flag} takes a size such as 4096, 500M or 2G, not {text!r}")
    return size


def serve(
    endpoint: str,
    key: Path | None,
    allowed: list[Path],
    storage: Callable[[], Storage],
    memory: str,
    ending: Ending,
    options: ControllerOptions,
    as_json: bool,
) -> None:
    """Serve sensors until `ending` says to stop, or a signal does."""
    planner, budget = Planner(plugins.with_plugins(options)), _bytes("--memory", memory)
    if (key is None) != (not allowed):
        raise OnebitError("--key and --allow go together: give both, or neither")
    pair = None if key is None else keys.KeyPair.load(key)
    if allowed and not keys.listed(allowed):
        notice("warning: --allow lists no key yet, so no sensor can connect")
    with closing(Listener(endpoint, pair, allowed, _now_and_then())) as listener:
        if pair is None and not is_local(listener.endpoint):
            notice(
                f"warning: anyone who can reach {listener.endpoint} can connect and listen in, "
                "as there are no keys: see onebit keygen"
            )
        capacity = 1 if ending.once else limits.SENSORS
        server = Server(listener, planner, storage(), notice, capacity=capacity, memory=budget)
        try:
            notice(f"waiting for sensors at {listener.endpoint}")
            with watching(server) as show:
                last = attend(server, ending, show)
        except Stopped:
            if ending.once:
                raise
            notice("stopped")
        else:
            if ending.once or as_json:
                report(summary_of(last), as_json)
        finally:
            server.stop(_STOP_SECONDS)


def _now_and_then() -> Callable[[str], None]:
    """A refused peer tries again ten times a second. Say so at most every few seconds."""
    said: dict[str, float] = {}

    def say(text: str) -> None:
        for old in [old for old, when in said.items() if time.monotonic() - when > 5]:
            del said[old]
        if text not in said and len(said) < 20:
            said[text] = time.monotonic()
            notice(text)

    return say


def attend(server: Server, ending: Ending, show: Callable[[], None] = lambda: None) -> SensorWorker:
    """Run the server, saying how each acquisition ends. Returns the last one to finish."""
    last, unfinished = None, set()
    while True:
        for worker in server.step():
            name = worker.sensor.name
            if ending.once and worker.finished:
                return worker
            if ending.once and worker.error:
                raise worker.error
            if worker.finished:
                last = worker
                notice(f"{name}: done, with {summary_of(worker)['decisions']:,} decisions")
                for warning in worker.totals.warnings:
                    notice(f"{name}: warning: {warning}")
                unfinished.discard(name)
            else:
                notice(f"{name}: {worker.error or 'gone; its log resumes when it returns'}")
        unfinished.update(a.sensor.name for a in server.workers if ending.linger is not None)
        show()
        idle = time.monotonic() - server.last_served
        if last and not unfinished and ending.linger is not None and idle > ending.linger:
            return last
        if ending.timeout is not None and idle > ending.timeout:
            raise AcquisitionError(f"timed out after {ending.timeout:g} s: no sensor answers")


def summary_of(worker: SensorWorker) -> dict[str, Any]:
    """What to report of a finished acquisition."""
    summary = summarise(worker.totals, worker.plan.header.settings.method)
    if worker.session:  # it has the totals even if early parts of the log are gone
        done = worker.session.controller
        summary |= {"frames": done.frames, "samples": done.samples, "decisions": done.decisions}
        summary["bits_per_sample"] = done.decisions / max(1, done.samples)
    blocks = -(-worker.totals.most_decisions // worker.plan.header.settings.block_size)
    summary |= {"most_decisions": worker.totals.most_decisions, "most_blocks": blocks}
    return summary | {"log": worker.log and str(worker.log)}
