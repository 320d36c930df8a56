"""The loop between two processes: this one is the sensor, and its child the controller."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from acquisition.options import ControllerOptions, SensorOptions
from acquisition.sensor.declaring import Needs
from onebit.feedback.monitoring import Notify, Progress
from onebit.files.opening import open_input
from onebit.files.output import Output
from onebit.files.paths import check_new_log
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording
from onebit.live.sensing import announce_clipping, answer, name_for
from onebit.loop.plugins import load
from onebit.loop.sources import make_sensor
from onebit.report.writing import check_page, write_report
from onebit.results.delivery import deliver
from onebit.results.estimate_file import read_estimate
from protocol.errors import AcquisitionError, OnebitError
from protocol.locking import require_posix
from protocol.transport import Connection


def run(
    source: str,
    reading: InputOptions,
    sensing: SensorOptions,
    control: ControllerOptions,
    out: Path | None,
    log: Path | None,
    page: Path | None,
    notify: Notify,
    progress: Progress,
) -> dict[str, Any]:
    """Acquire a file over loopback, and score the estimate once the loop is over."""
    require_posix()
    if log is not None:
        check_new_log(log)
    with (
        _controller(control, log, page is not None) as child,
        open_input(source, reading, notify) as recording,
    ):
        if out is not None:
            Output(out).check(len(recording.shape or [0]))
        truth = recording if isinstance(recording, Recording) else None
        if page is not None:
            check_page(page, out)
        method, ready = load(control.method), child.listen()
        own = method if ready["needs"]["own_search"] else None
        needs = Needs(**ready["needs"] | {"own_search": own})
        needs.warm_up()
        sensor = make_sensor(recording, sensing, name_for(source), None, needs)
        with closing(Connection(ready["endpoint"])) as connection:
            answer(sensor, connection, None, notify, progress, child.check)
        announce_clipping(sensor.device.clipped, notify)
        summary: dict[str, Any] = child.listen()["summary"]
        estimate = read_estimate(child.estimate, sensor.declaration, 0)
        summary |= deliver(estimate, summary["predicted_rms_error"], out, truth, notify)
        if page is not None:
            write_report(
                log or child.estimate.with_suffix(".oblog"),
                page,
                reference=truth,
                method=method,
            )
            summary |= {"report": str(page), "log": log and str(log)}
    return summary


class _Child:
    """The controller process."""

    def __init__(self, process: "subprocess.Popen[str]", estimate: Path) -> None:
        self._process, self.estimate = process, estimate

    def listen(self) -> dict[str, Any]:
        """Its next answer."""
        line = self._process.stdout.readline() if self._process.stdout else ""
        if not line:
            self._process.wait()
            self.check()
        said: dict[str, Any] = json.loads(line)
        if "error" in said:
            raise (OnebitError if said["bad_input"] else AcquisitionError)(said["error"])
        return said

    def check(self) -> None:
        """Fail if it has died."""
        if (status := self._process.poll()) is not None:
            how = (
                f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
            )
            raise AcquisitionError(f"the controller process {how}")


@contextmanager
def _controller(options: ControllerOptions, log: Path | None, needs_log: bool) -> Iterator[_Child]:
    # -P: a folder named `protocol` where the user stands must not shadow ours.
    command = [sys.executable, "-P", "-m", "onebit.live.run_controller"]
    pipe = subprocess.PIPE
    with (
        tempfile.TemporaryDirectory(prefix="onebit-", ignore_cleanup_errors=True) as scratch,
        # In its own session, Ctrl-C reaches only this process, which then ends both in order.
        subprocess.Popen(
            command, stdin=pipe, stdout=pipe, text=True, start_new_session=True
        ) as process,
    ):
        estimate = Path(scratch, "estimate.npy")
        log = log or (estimate.with_suffix(".oblog") if needs_log else None)
        orders = {
            "options": asdict(options),
            "log": log and str(log),
            "scratch": scratch,
            "estimate": str(estimate),
        }
        try:
            with suppress(BrokenPipeError):
                print(json.dumps(orders), file=process.stdin, flush=True)
            yield _Child(process, estimate)
        finally:
            process.kill()
