"""`onebit controller`."""

import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from acquisition.attendant import Attendant, Storage
from acquisition.logbook import Logbook
from acquisition.options import ControllerOptions
from acquisition.outcome import Tally
from acquisition.plan import Plan, Planner
from acquisition.server import Server
from onebit.cli.app import Stopped
from onebit.cli.console import notice, report
from onebit.files import npy
from onebit.files.estimate_file import EstimateFile
from onebit.files.paths import make_folder
from protocol import limits
from protocol.errors import AcquisitionError, OnebitError
from protocol.transport import Listener

_STOP_SECONDS = 2.0


def serve(
    endpoint: str,
    logs: Path,
    out: Path | None,
    once: bool,
    timeout: float | None,
    options: ControllerOptions,
    as_json: bool,
) -> None:
    """Serve sensors until stopped, or until one acquisition is complete."""
    planner = make_planner(options)

    def open_sink(plan: Plan, logbook: Logbook | None) -> EstimateFile | None:
        if out is None or logbook is None:
            return None
        return EstimateFile.for_log(out / f"{logbook.path.stem}.npy", plan.header)

    with closing(Listener(endpoint)) as listener:
        for folder in filter(None, (logs, out)):
            make_folder(folder)
        storage = Storage(lambda plan, hello: Logbook.open(logs, plan, hello.instance), open_sink)
        server = Server(listener, planner, storage, notice, capacity=1 if once else limits.SENSORS)
        notice(f"waiting for sensors at {listener.endpoint}")
        try:
            finished = attend(server, once, timeout)
        except Stopped:
            if once:
                raise
            notice("stopped")
        else:
            report(summary_of(finished), as_json)
        finally:
            server.stop(_STOP_SECONDS)


def make_planner(options: ControllerOptions) -> Planner:
    """Check the options. On the command line, a dictionary may be a file."""
    name = options.dictionary
    if isinstance(name, str) and name.lower().endswith(".npy"):
        try:
            options = replace(options, dictionary=npy.load(Path(name)))
        except (OSError, OnebitError) as error:
            cause = getattr(error, "strerror", error)
            raise OnebitError(f"cannot read the dictionary {name}: {cause}") from None
    return Planner(options)


def attend(server: Server, once: bool, timeout: float | None) -> Attendant:
    """Run the server, saying how each acquisition ends. With `once`, return the first to finish."""
    while True:
        for attendant in server.step():
            name = attendant.sensor.name
            if once and attendant.finished:
                return attendant
            if once and attendant.error:
                raise attendant.error
            if attendant.finished:
                notice(f"{name}: done, with {summary_of(attendant)['decisions']:,} decisions")
                for warning in attendant.tally.warnings:
                    notice(f"{name}: warning: {warning}")
            else:
                notice(f"{name}: {attendant.error or 'gone; its log resumes when it returns'}")
        if timeout is not None and time.monotonic() - server.last_served > timeout:
            raise AcquisitionError(f"timed out after {timeout:g} s: no sensor answers")


def summary_of(attendant: Attendant) -> dict[str, Any]:
    """What to report of a finished acquisition."""
    summary = summarise(attendant.tally, attendant.plan.header.settings.method)
    if attendant.session:  # it has the totals even if early parts of the log are gone
        done = attendant.session.controller
        summary |= {"frames": done.frames, "samples": done.samples, "decisions": done.decisions}
        summary["bits_per_sample"] = done.decisions / max(1, done.samples)
    return summary | {"log": attendant.log and str(attendant.log)}


def summarise(tally: Tally, method: str) -> dict[str, Any]:
    """The figures that need no truth."""
    return {
        "method": method,
        "samples": tally.samples,
        "frames": tally.frames,
        "decisions": tally.decisions,
        "bits_per_sample": tally.decisions / max(1, tally.samples),
        "predicted_rms_error": tally.predicted_rms,
        "warnings": tally.warnings,
    }
