"""Decode a log of any length in flat memory: the estimate goes to a file, and is scored there."""

import tempfile
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from acquisition.log.follower import Follower
from onebit.feedback.monitoring import Notify, Progress, finishing_on_signal
from onebit.files.opening import open_signal
from onebit.files.output import Output
from onebit.files.reading import InputOptions
from onebit.logs.decoding import Decoding
from onebit.results.delivery import deliver
from onebit.results.estimate_file import EstimateFile, read_estimate
from onebit.results.scoring import reference_troubles
from onebit.workers.cluster import Cluster
from protocol.errors import OnebitError
from protocol.log_reader import LogReader


@dataclass(frozen=True)
class DecodeOptions:
    """What to solve, and where."""

    method: object
    frames: range | None
    dictionary: object
    calibration: Path | None
    join: bool
    follow: bool
    scheduler: str | None
    timeout: float | None  # for the log to grow, and for the cluster


def decode_to_file(
    log: Path,
    options: DecodeOptions,
    out: Path | None,
    reference: str | None,
    reading: InputOptions,
    notify: Notify,
    progress: Progress,
) -> dict[str, Any]:
    """Decode, score and write. Returns the figures to report."""
    with ExitStack() as stack:
        patience = float("inf") if options.timeout is None else options.timeout
        follower = Follower(patience, notify) if options.follow else None
        if follower:
            follower.await_log(log)
            stack.enter_context(finishing_on_signal(follower.stop))
        elif options.join:
            follower = Follower(0)
        decoding = Decoding(
            stack.enter_context(LogReader(log)),
            options.method,
            options.frames,
            options.dictionary,
            options.calibration,
        )
        header, sensor = decoding.plan.header, decoding.plan.header.sensor
        if out is not None:
            Output(out).check(len(sensor.frame))
        truth = None if reference is None else stack.enter_context(open_signal(reference, reading))
        if truth and sensor.shape not in (None, truth.shape):
            raise OnebitError(
                f"{reference} has shape {truth.shape}, but the logged signal has {sensor.shape}"
            )
        doubts = reference_troubles(truth, sensor)
        cluster = (
            None
            if options.scheduler is None
            else Cluster(options.scheduler, options.timeout, notify)
        )
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="onebit-")))
        file = EstimateFile(scratch / "estimate.npy", header, from_start=decoding.from_start)
        with closing(file):
            summary = decoding.into(file, follower, cluster, progress)
        if truth and len(truth.shape) == 1 and truth.shape[0] < file.extent.stop:
            raise OnebitError(
                f"{reference} is shorter than the {file.extent.stop:,} logged samples"
            )
        estimate = read_estimate(file.path, sensor, file.extent.origin or 0)
        scores = deliver(estimate, summary.predicted_rms_error, out, truth, notify)
    summary = replace(summary, troubles=summary.troubles + doubts)
    return summary.as_json() | scores | {"first_sample": estimate.first_sample}
