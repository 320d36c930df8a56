"""Join a sensor on a serial line to a controller. Messages pass through unchanged."""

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
    heard = {
        f"no sensor speaks on {line.name}": time.monotonic(),
        f"no controller answers at {connection.endpoint}": time.monotonic(),
    }
    sensor, controller = heard
    while True:
        news = ""
        if data := connection.receive(0.002 if descriptor is None else 0.1):
            line.send(data)
            heard[controller] = time.monotonic()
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
            heard[sensor] = time.monotonic()
            if (
                end
                and isinstance(message, Ack)
                and (message.session, message.seq) == (end.session, end.seq)
            ):
                return end.decisions, garbled
        for reason, when in heard.items():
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
