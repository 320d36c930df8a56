"""Join a sensor on a serial line to a controller. Messages pass through unchanged."""

import math
import time
from collections.abc import Callable

from protocol import codec
from protocol.errors import AcquisitionError, OnebitError
from protocol.messages import Ack, Busy, End, Error, Hello, Message
from protocol.serial_line import SerialLine
from protocol.transport import Connection

_QUIET_SECONDS = 3.0


def run_bridge(
    line: SerialLine, connection: Connection, timeout: float | None, notify: Callable[[str], None]
) -> tuple[int, int]:
    """Until the sensor acknowledges the end. Returns the decisions, and the garbled messages."""
    if (descriptor := line.fileno()) is not None:
        connection.also_wake_on(descriptor)
    end: End | None = None
    garbled, said = 0, ""
    heard_sensor = heard_controller = time.monotonic()
    heard_bytes, bytes_in = -math.inf, line.bytes_in  # the time of the last that made no message
    while True:
        news = ""
        if data := connection.receive(0.002 if descriptor is None else 0.1):
            line.send(data)
            heard_controller = time.monotonic()
            message = _checked(data)
            end = message if isinstance(message, End) else end
            news = (
                f"waiting: {message.reason}"
                if isinstance(message, Busy) and not message.working
                else ""
            )
        for data in line.receive():
            try:
                if isinstance(message := _checked(data, connection), Hello) and not said:
                    news = f"{message.sensor.name} is on {line.name}"
            except codec.GarbledError:
                garbled += 1
                continue
            heard_sensor, heard_bytes, bytes_in = time.monotonic(), -math.inf, line.bytes_in
            if (
                end
                and isinstance(message, Ack)
                and (message.session, message.seq) == (end.session, end.seq)
            ):
                return end.decisions, garbled
        if line.bytes_in > bytes_in:
            heard_bytes, bytes_in = time.monotonic(), line.bytes_in
        sensor = (
            f"only garbage comes on {line.name}: check that the sensor sends at {line.baud} baud"
            if time.monotonic() - heard_bytes < _QUIET_SECONDS
            else f"no sensor speaks on {line.name}: the line is silent"
        )
        controller = f"no controller answers at {connection.endpoint}"
        for reason, when in ((sensor, heard_sensor), (controller, heard_controller)):
            if time.monotonic() - when > (_QUIET_SECONDS if timeout is None else timeout):
                if timeout is not None:
                    raise AcquisitionError(f"timed out after {timeout:g} s: {reason}")
                news = f"waiting: {reason}"
                break
        if news and news != said:
            notify(said := news)


def _checked(data: bytes, forward_to: Connection | None = None) -> Message:
    message = codec.decode(data)
    if forward_to:
        forward_to.send(data)
    if isinstance(message, Error):
        kind = OnebitError if message.bad_input else AcquisitionError
        raise kind(f"the {'sensor' if forward_to else 'controller'} gave up: {message.reason}")
    return message
