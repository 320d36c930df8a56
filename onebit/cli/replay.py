"""`onebit replay`."""

import secrets
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from acquisition.client import Waiting, serve_controller
from acquisition.log_head import read_header, read_plan
from acquisition.replay import LoggedSensor, ask_again, check_reply, logged_batches
from acquisition.stepping import steps
from onebit.cli.console import notice
from protocol import codec
from protocol.errors import AcquisitionError, OnebitError
from protocol.link import Requester
from protocol.log_reader import LogReader
from protocol.messages import Error, Hello, Message, Reply
from protocol.transport import Connection, Listener
from reconstruction.parallel import one_blas_thread


def as_sensor(log: Path, connection: Connection, tolerance: float, timeout: float | None) -> int:
    """Check a live controller. Returns how many of its thresholds agreed."""
    with LogReader(log) as reader:
        sensor, said = LoggedSensor(read_header(reader), logged_batches(reader), tolerance), None
        for event in serve_controller(sensor, connection, timeout):
            if isinstance(event, Waiting) and event.reason not in (None, said):
                notice(f"waiting: {(said := event.reason)}")
    return sensor.compared


def as_controller(log: Path, endpoint: str, timeout: float | None) -> int:
    """Check a live sensor. Returns how many of its decisions agreed."""
    with LogReader(log) as reader, closing(Listener(endpoint)) as listener:
        header, link = read_header(reader), Requester(secrets.randbits(31))
        notice(f"waiting for a sensor at {listener.endpoint}")
        peer, compared = b"", 0

        def receive() -> Message:
            nonlocal peer
            since = time.monotonic()
            while timeout is None or time.monotonic() - since < timeout:
                for sender, data in listener.receive(0.1, most=1):
                    if sender == (peer := peer or sender):
                        if isinstance(message := codec.decode(data), Error):
                            raise AcquisitionError(f"the sensor gave up: {message.reason}")
                        return message
                if again := link.overdue(time.monotonic()):
                    listener.send(peer, again)
            raise AcquisitionError(f"timed out after {timeout:g} s: no sensor answers")

        while not isinstance(hello := receive(), Hello):
            continue
        try:
            for index, (request, logged) in enumerate(
                ask_again(header, logged_batches(reader), hello)
            ):
                data = link.send(request, time.monotonic())
                listener.send(peer, data)
                while not (isinstance(reply := receive(), Reply) and link.accept(reply)):
                    if isinstance(reply, Hello):
                        if index and reply.session != link.session:
                            raise AcquisitionError("the sensor restarted: replay again")
                        listener.send(peer, data)
                check_reply(request, reply, logged)
                compared += 0 if logged is None else logged.size
        except OnebitError as error:
            listener.send(peer, codec.encode(Error(reason=str(error))))
            raise
    return compared


def step_through(log: Path, frames: range) -> None:
    """Print each stage. On a terminal, wait for Enter between them."""
    pausing = sys.stdin.isatty() and sys.stdout.isatty()
    with (
        LogReader(log) as reader,
        one_blas_thread(),
        np.printoptions(precision=6, threshold=16, edgeitems=4, linewidth=200),
    ):
        plan, shown = read_plan(reader), False
        for step in steps(plan, logged_batches(reader, strict=False), frames):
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
