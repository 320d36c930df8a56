"""`onebit decode`."""

import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from acquisition.follower import Follower
from onebit.cli.console import notice, progress, report
from onebit.cli.delivery import deliver, summarise
from onebit.decoding import Decoding
from onebit.files.estimate_file import EstimateFile
from onebit.files.opening import open_signal
from onebit.files.output import Output
from onebit.files.reading import InputOptions
from protocol.errors import OnebitError
from protocol.log_reader import LogReader


def decode(
    log: Path,
    method: object,
    frames: range,
    patience: float | None,
    out: Path | None,
    reference: str | None,
    reading: InputOptions,
    as_json: bool,
) -> bool:
    """Decode, score and write. Returns whether the result is complete.

    With `patience`, follow the log until it has not grown for that many seconds.
    """
    started = time.monotonic()
    with ExitStack() as stack:
        follower = None if patience is None else Follower(patience, notice)
        if follower:
            follower.await_log(log)
        decoding = Decoding(stack.enter_context(LogReader(log)), method, frames)
        sensor, tally = decoding.header.sensor, decoding.decoder.tally
        if out is not None:
            Output(out).check(len(sensor.frame), log, reference)
        truth = None if reference is None else stack.enter_context(open_signal(reference, reading))
        if truth and sensor.shape not in (None, truth.shape):
            raise OnebitError(
                f"{reference} has shape {truth.shape}, but the logged signal has {sensor.shape}"
            )
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="onebit-")))
        estimate = EstimateFile(
            scratch / "estimate.npy", decoding.header, from_start=decoding.from_start
        )
        with closing(estimate), progress(log.name, decoding.frames) as advance:
            for outcome in decoding.outcomes(follower):
                estimate.put(outcome)
                advance(tally.frames, f"{tally.frames:,} frames")
            estimate.settle(decoding.to_end)
        if truth and len(truth.shape) == 1 and truth.shape[0] < estimate.extent.stop:
            raise OnebitError(
                f"{reference} is shorter than the {estimate.extent.stop:,} logged samples"
            )
        first = estimate.extent.origin or 0
        summary = summarise(tally, decoding.method) | deliver(
            estimate.path, sensor, out, truth, tally.predicted_rms, first
        )
    complete = decoding.decoder.complete
    summary |= {"complete": complete, "first_sample": first, "seconds": time.monotonic() - started}
    report(summary, as_json)
    return complete
