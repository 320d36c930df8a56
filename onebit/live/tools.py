"""The small jobs around a link: keys, the health check, and the serial bridge."""

from contextlib import closing
from dataclasses import replace

from acquisition.network.bridge import run_bridge
from acquisition.network.client import is_answering
from onebit.feedback.monitoring import Notify
from onebit.live.options import LinkOptions
from onebit.live.sensing import connect
from protocol.errors import AcquisitionError
from protocol.keys import create as create_keys
from protocol.serial_line import SerialLine

__all__ = ["bridge", "check_health", "create_keys"]

_HEALTH_SECONDS = 3.0


def check_health(link: LinkOptions) -> None:
    """Fail unless a controller answers. A controller's own key is enough to get in."""
    seconds = _HEALTH_SECONDS if link.timeout is None else link.timeout
    with connect(replace(link, controller_key=link.controller_key or link.key)) as connection:
        if not is_answering(connection, seconds):
            raise AcquisitionError(f"no controller answers at {connection.endpoint}")


def bridge(port: str, baud: int, link: LinkOptions, notify: Notify) -> dict[str, int]:
    """Join a sensor on a serial port to a controller, for one acquisition."""
    with closing(SerialLine(port, baud)) as line, connect(link) as connection:
        notify(f"joining {port} to {connection.endpoint}")
        decisions, garbled = run_bridge(line, connection, link.timeout, notify)
    traffic = {"bytes_in": line.bytes_in, "bytes_out": line.bytes_out}
    return {"decisions": decisions, "garbled": garbled, **traffic}
