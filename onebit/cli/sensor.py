"""`onebit sensor`."""

import socket
import time
from collections.abc import Callable
from contextlib import closing
from math import prod
from pathlib import Path

from acquisition.geometry import frame_count
from acquisition.network.client import Waiting, is_answering, serve_controller
from acquisition.options import SensorOptions
from acquisition.sensor.machine import DEFAULT_FRAME, Sensor, declare
from onebit.cli.console import notice, progress, report
from onebit.files.opening import open_input
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording
from onebit.files.stream import Stream
from onebit.text import printable
from protocol import keys, limits
from protocol.errors import AcquisitionError
from protocol.messages import Compare, Hold, Release, Welcome
from protocol.transport import Connection


def connect(endpoint: str, key: Path | None, controller_key: Path | None) -> closing[Connection]:
    """A connection to a controller, with keys if they are given."""
    pair = None if key is None else keys.KeyPair.load(key)
    public = None if controller_key is None else keys.load_public(controller_key)
    return closing(Connection(endpoint, pair, public))


def check_health(connection: Connection, timeout: float) -> None:
    """Fail unless the controller answers."""
    if not is_answering(connection, timeout):
        raise AcquisitionError(f"no controller answers at {connection.endpoint}")
    print("healthy")


def sense(
    source: str,
    reading: InputOptions,
    options: SensorOptions,
    connection: Connection,
    name: str | None,
    timeout: float | None,
    as_json: bool,
) -> None:
    """Answer a controller until the acquisition ends."""
    started = time.monotonic()
    with open_input(source, reading) as recording:
        sensor = make_sensor(source, recording, options, name)
        announce(source, recording)
        answer(sensor, connection, timeout)
    summary = {
        "name": sensor.declaration.name,
        "samples": recording.shape and prod(recording.shape),
        "decisions": sensor.end.decisions if sensor.end else 0,
        "clipped": sensor.clipped,
        "seconds": time.monotonic() - started,
    }
    report(summary, as_json)


def make_sensor(
    source: str,
    recording: Recording | Stream,
    options: SensorOptions,
    name: str | None = None,
    default_frame: tuple[int, int] = DEFAULT_FRAME,
) -> Sensor:
    """A sensor for an open file, by default named after it."""
    stem = printable("stdin" if source == "-" else Path(source).stem)[: limits.NAME_CHARACTERS // 2]
    name = (
        stem
        if name is None
        else name.replace("{host}", socket.gethostname()).replace("{input}", stem)
    )
    declaration = declare(
        recording,
        options,
        name=name.encode(errors="replace").decode(),
        rate=recording.rate,
        unit=recording.unit,
        default_frame=default_frame,
    )
    return Sensor(recording, declaration, options.front_end)


def announce(source: str, recording: Recording | Stream) -> None:
    """Say what was read."""
    for text in (recording.describe(), *recording.notices):
        notice(f"{source}: {text}")


def answer(
    sensor: Sensor,
    connection: Connection,
    timeout: float | None,
    watch: Callable[[], None] = lambda: None,
) -> None:
    """Serve the controller, showing progress. `watch` is called often, and may raise."""
    declared = sensor.declaration
    total = None if declared.shape is None else frame_count(declared.shape, declared.frame)
    blocks, held, done, waiting_for = 1, range(0), 0.0, None
    with progress(declared.name, total) as advance:
        for event in serve_controller(sensor, connection, timeout):
            match event:
                case Compare():
                    share = min(1.0, (event.block + 1) / blocks)
                    done = max(done, held.start + share * len(held))
                    advance(done, f"frames {held.start}-{held.stop - 1}, block {event.block + 1}")
                case Welcome():
                    blocks, waiting_for = max(1, event.blocks), None
                case Hold():
                    held = range(event.frame, min(event.frame + event.count, total or limits.COUNT))
                case Release():
                    done = held.stop
                case Waiting(reason=reason):
                    watch()
                    if reason not in (None, waiting_for):
                        notice(f"waiting: {reason}")
                        waiting_for = reason
        advance(total or done, "done")
    if sensor.clipped:
        notice(f"warning: {sensor.clipped:,} samples lay outside the range, and were clipped")
