"""`onebit decode`."""

import tempfile
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from acquisition.log.follower import Follower
from onebit.cli.console import notice, progress, report
from onebit.cli.delivery import deliver, summarise
from onebit.decoding import Decoding
from onebit.files.estimate_file import EstimateFile
from onebit.files.opening import open_signal
from onebit.files.output import Output
from onebit.files.reading import InputOptions
from onebit.workers.cluster import Cluster
from protocol.errors import OnebitError
from protocol.log_reader import LogReader


@dataclass(frozen=True)
class How:
    """What to solve, and where."""

    method: object
    frames: range
    follow: bool
    scheduler: str | None
    timeout: float | None  # for the log to grow, and for the cluster


def decode(
    log: Path,
    how: How,
    out: Path | None,
    reference: str | None,
    reading: InputOptions,
    as_json: bool,
) -> bool:
    """Decode, score and write. Returns whether the result is complete."""
    started = time.monotonic()
    with ExitStack() as stack:
        patience = float("inf") if how.timeout is None else how.timeout
        follower = Follower(patience, notice) if how.follow else None
        if follower:
            follower.await_log(log)
        decoding = Decoding(stack.enter_context(LogReader(log)), how.method, how.frames)
        sensor, totals = decoding.header.sensor, decoding.decoder.totals
        if out is not None:
            Output(out).check(len(sensor.frame), log, reference)
        truth = None if reference is None else stack.enter_context(open_signal(reference, reading))
        if truth and sensor.shape not in (None, truth.shape):
            raise OnebitError(
                f"{reference} has shape {truth.shape}, but the logged signal has {sensor.shape}"
            )
        cluster = None if how.scheduler is None else Cluster(how.scheduler, how.timeout, notice)
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="onebit-")))
        estimate = EstimateFile(
            scratch / "estimate.npy", decoding.header, from_start=decoding.from_start
        )
        with closing(estimate), progress(log.name, decoding.frames) as advance:
            for outcome in decoding.outcomes(follower, cluster):
                estimate.put(outcome)
                advance(totals.frames, f"{totals.frames:,} frames")
            estimate.settle(decoding.to_end)
        if truth and len(truth.shape) == 1 and truth.shape[0] < estimate.extent.stop:
            raise OnebitError(
                f"{reference} is shorter than the {estimate.extent.stop:,} logged samples"
            )
        first = estimate.extent.origin or 0
        summary = summarise(totals, decoding.method) | deliver(
            estimate.path, sensor, out, truth, totals.predicted_rms, first
        )
    complete = decoding.decoder.complete
    summary |= {"complete": complete, "first_sample": first, "seconds": time.monotonic() - started}
    report(summary, as_json)
    return complete
