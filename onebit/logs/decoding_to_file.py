"""Decode a log of any length in flat memory: the estimate goes to a file, and is scored there."""

import tempfile
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from acquisition.log.follower import Follower
from onebit.feedback.monitoring import Notify, Progress, finishing_on_signal
from onebit.files.opening import open_signal
from onebit.files.output import Output
from onebit.files.reading import InputOptions
from onebit.logs.decoding import Decoding
from onebit.results.delivery import deliver, summarise
from onebit.results.estimate_file import EstimateFile
from onebit.results.scoring import reference_warnings
from onebit.workers.cluster import Cluster
from protocol.errors import OnebitError
from protocol.log_reader import LogReader


@dataclass(frozen=True)
class DecodeOptions:
    """What to solve, and where."""

    method: object
    frames: range | None
    dictionary: object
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
            stack.enter_context(LogReader(log)), options.method, options.frames, options.dictionary
        )
        sensor, totals = decoding.header.sensor, decoding.decoder.totals
        if out is not None:
            Output(out).check(len(sensor.frame))
        truth = None if reference is None else stack.enter_context(open_signal(reference, reading))
        if truth and sensor.shape not in (None, truth.shape):
            raise OnebitError(
                f"{reference} has shape {truth.shape}, but the logged signal has {sensor.shape}"
            )
        doubts = reference_warnings(truth, sensor)
        cluster = (
            None
            if options.scheduler is None
            else Cluster(options.scheduler, options.timeout, notify)
        )
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="onebit-")))
        estimate = EstimateFile(
            scratch / "estimate.npy", decoding.header, from_start=decoding.from_start
        )
        with closing(estimate):
            for outcome in decoding.outcomes(follower, cluster):
                estimate.put(outcome)
                progress(totals.frames, decoding.frames, f"{totals.frames:,} frames")
            estimate.settle(decoding.length)
        if truth and len(truth.shape) == 1 and truth.shape[0] < estimate.extent.stop:
            raise OnebitError(
                f"{reference} is shorter than the {estimate.extent.stop:,} logged samples"
            )
        first = estimate.extent.origin or 0
        summary = summarise(totals, decoding.decoder.plan) | deliver(
            estimate.path, sensor, out, truth, totals.predicted_rms, notify, first
        )
    summary["warnings"] += doubts
    return summary | {"complete": decoding.decoder.complete, "first_sample": first}
