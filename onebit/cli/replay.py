"""`onebit replay`."""

import sys
from contextlib import closing
from pathlib import Path

import numpy as np

from acquisition.decoder.stepping import steps
from acquisition.log.head import read_header, read_plan
from acquisition.log.walk import reference_batches
from acquisition.network.client import Waiting, serve_controller
from acquisition.replay.controller import check_sensor
from acquisition.replay.sensor import LoggedSensor
from onebit.cli.console import notice
from protocol.errors import OnebitError
from protocol.log_reader import LogReader
from protocol.transport import Connection, Listener
from reconstruction.parallel import one_blas_thread


def as_sensor(log: Path, connection: Connection, tolerance: float, timeout: float | None) -> int:
    """Check a live controller. Returns how many of its thresholds agreed."""
    with LogReader(log) as reader:
        header, said = read_header(reader), None
        sensor = LoggedSensor(header, reference_batches(reader, header), tolerance)
        for event in serve_controller(sensor, connection, timeout):
            if isinstance(event, Waiting) and event.reason not in (None, said):
                notice(f"waiting: {(said := event.reason)}")
    return sensor.compared


def as_controller(log: Path, endpoint: str, timeout: float | None) -> int:
    """Check a live sensor. Returns how many of its decisions agreed."""
    with LogReader(log) as reader, closing(Listener(endpoint)) as listener:
        header = read_header(reader)
        notice(f"waiting for a sensor at {listener.endpoint}")
        return check_sensor(header, reference_batches(reader, header), listener, timeout)


def step_through(log: Path, frames: range) -> None:
    """Print each stage. On a terminal, wait for Enter between them."""
    pausing = sys.stdin.isatty() and sys.stdout.isatty()
    with (
        LogReader(log) as reader,
        one_blas_thread(),
        np.printoptions(precision=6, threshold=16, edgeitems=4, linewidth=200),
    ):
        plan, shown = read_plan(reader), False
        for step in steps(plan, reader, frames):
            signs, shown = "".join("+" if y > 0 else "-" for y in step.block.decisions[0]), True
            print(f"frame {step.frame}, block {step.block.block}, from row {step.block.row} of A")
            sensor = plan.header.sensor
            print(f"  {'codes' if sensor.datasheet.dac else 'thresholds':<11}{step.thresholds}")
            print(f"  decisions  {signs[:64]}{'…' * (len(signs) > 64)}")
            print(f"  estimate   {step.estimator.estimates[step.position] + sensor.centre}")
            print(f"  predicted error {step.estimator.predicted_error[step.position]:.3g}")
            if pausing and sys.stdin.readline() != "\n":
                return
    if not shown:
        raise OnebitError(f"{log} holds no decisions of those frames")
