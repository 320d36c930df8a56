"""`replay` and `replay_stages`: check a live end against a log, or step through one."""

import os
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.decoder.stepping import steps
from acquisition.log.head import read_header, read_plan
from acquisition.log.walk import frames_asked, reference_batches
from acquisition.options import number
from acquisition.replay.controller import check_sensor
from acquisition.replay.sensor import LoggedSensor
from onebit.files.paths import as_path
from onebit.live.options import LinkOptions
from onebit.live.sensing import answer
from onebit.monitoring import Notify, ignore
from protocol import limits
from protocol.errors import OnebitError
from protocol.log_reader import LogReader
from protocol.transport import Connection, Listener
from reconstruction.parallel import one_blas_thread


@dataclass(frozen=True)
class ReplayResult:
    """What `replay` returns.

    Attributes
    ----------
    agreed : int
        How many of the live end's thresholds or decisions agreed with the log.
    """

    agreed: int


def replay(
    log: str | os.PathLike[str],
    *,
    connect: str | None = None,
    bind: str | None = None,
    tolerance: float = 1e-6,
    timeout: float | None = None,
    notify: Notify = ignore,
) -> ReplayResult:
    """Let a log play one end of the loop, and raise `OnebitError` where the live end departs.

    Parameters
    ----------
    log : path
    connect : str, optional
        Be the logged sensor, for the controller at this endpoint.
    bind : str, optional
        Or be the logged controller, for a sensor that connects here.
    tolerance : float
        For thresholds that are not DAC codes, as a share of the norm bound r.
    timeout : float, optional
        Give up after waiting this many seconds.
    notify : callable, optional
        Takes a line of text that says what is being waited for.

    Returns
    -------
    ReplayResult

    Examples
    --------
    >>> _ = onebit.acquire(np.arange(8), method="linear", log="ramp.oblog")
    >>> with onebit.serve(logs="logs", method="linear") as controller:
    ...     onebit.replay("ramp.oblog", connect=controller.endpoint).agreed
    192
    """
    if (connect is None) == (bind is None):
        raise OnebitError("give one of `connect` and `bind`")
    tolerance = number("tolerance", tolerance, float, 0, limits.LARGEST)
    timeout = LinkOptions(timeout=timeout).timeout
    with LogReader(as_path(log, "`log`")) as reader:
        header = read_header(reader)
        batches = reference_batches(reader, header)
        if bind is not None:
            with closing(Listener(bind)) as listener:
                notify(f"waiting for a sensor at {listener.endpoint}")
                return ReplayResult(check_sensor(header, batches, listener, timeout))
        sensor = LoggedSensor(header, batches, tolerance)
        with closing(Connection(str(connect))) as connection:
            answer(sensor, connection, timeout, notify)
        return ReplayResult(sensor.compared)


@dataclass(frozen=True, eq=False)
class ReplayedStage:
    """One block of one frame, and what the method made of it.

    Attributes
    ----------
    frame, block, row : int
        The frame, the block's number, and the row of A at which it starts.
    thresholds : array
        As they crossed the wire: integer DAC codes, or thresholds for the centred frame.
    decisions : array of ±1
    estimate : array
        Of the frame, after this block.
    predicted_error : float
        Of that estimate's ℓ₂ norm.
    """

    frame: int
    block: int
    row: int
    thresholds: NDArray[Any]
    decisions: NDArray[np.int8]
    estimate: NDArray[np.float64]
    predicted_error: float


def replay_stages(
    log: str | os.PathLike[str], frames: range | None = None
) -> Iterator[ReplayedStage]:
    """Step through a log, frame by frame and block by block.

    Parameters
    ----------
    log : path
    frames : range, optional
        Only these frames.

    Yields
    ------
    ReplayedStage

    Examples
    --------
    >>> _ = onebit.acquire(np.arange(8), method="linear", stages=12, log="ramp.oblog")
    >>> first, *_, last = onebit.replay_stages("ramp.oblog")
    >>> last.block, last.predicted_error < first.predicted_error
    (11, True)
    """
    with LogReader(as_path(log, "`log`")) as reader, one_blas_thread():
        plan, step = read_plan(reader), None
        for step in steps(plan, reader, frames_asked(frames)):
            yield ReplayedStage(
                frame=step.frame,
                block=step.block.block,
                row=step.block.row,
                thresholds=step.thresholds,
                decisions=step.block.decisions[0],
                estimate=step.estimator.estimates[step.position] + plan.header.sensor.centre,
                predicted_error=float(step.estimator.predicted_error[step.position]),
            )
    if step is None:
        raise OnebitError(f"{log} holds no decisions of those frames")
