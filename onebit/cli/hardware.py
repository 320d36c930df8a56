"""The commands for prototyping hardware: `sine`, `bridge`, `replay` and `export`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from acquisition.options import ControllerOptions, SensorOptions
from onebit.cli import parameters as given
from onebit.cli.console import notice, report
from onebit.cli.flags import with_option_flags
from onebit.cli.parameters import flag
from onebit.cli.plugins import with_front_end
from onebit.files.reading import InputOptions
from protocol.endpoints import DEFAULT_ENDPOINT
from protocol.errors import OnebitError

hardware = typer.Typer()
PANEL = "Hardware"


@hardware.command(rich_help_panel=PANEL)
@with_option_flags
def sine(
    *,
    samples: Annotated[int, flag("The record's length.", min=64, max=2**20)] = 4096,
    frequency: Annotated[float, flag("In cycles per sample.", min=0.001, max=0.499)] = 0.0473,
    level: Annotated[float, flag("In dB below full scale.", min=0, max=200)] = 0.5,
    plot: Annotated[Path | None, flag("Draw the spectrum in this .png, .svg or .pdf file.")] = None,
    as_json: given.Json = False,
    sensing: SensorOptions,
    faults: given.Faults,
    control: ControllerOptions,
) -> None:
    """Put a sine through the loop, and give SNDR, ENOB, SFDR and THD as IEEE 1241 defines them."""
    from onebit.cli import sine as command

    command.sine(samples, frequency, level, plot, with_front_end(sensing, faults), control, as_json)


@hardware.command(rich_help_panel=PANEL)
def bridge(
    port: Annotated[str, typer.Argument(metavar="PORT", help="Such as /dev/ttyUSB0.")],
    *,
    connect: given.Connect = DEFAULT_ENDPOINT,
    baud: Annotated[int, flag("The line's speed.", min=1)] = 115200,
    key: given.Key = None,
    controller_key: given.ControllerKey = None,
    timeout: given.Timeout = None,
    as_json: given.Json = False,
) -> None:
    """Join a sensor on a serial port to a controller, for one acquisition."""
    from acquisition.network.bridge import run_bridge
    from onebit.cli import sensor
    from protocol.serial_line import SerialLine

    with (
        closing(SerialLine(port, baud)) as line,
        sensor.connect(connect, key, controller_key) as connection,
    ):
        notice(f"joining {port} to {connection.endpoint}")
        decisions, garbled = run_bridge(line, connection, timeout, notice)
    report({"decisions": decisions, "garbled": garbled}, as_json)


@hardware.command(rich_help_panel=PANEL)
def replay(
    log: given.Log,
    *,
    connect: Annotated[str | None, flag("Be the logged sensor, for the controller here.")] = None,
    bind: Annotated[
        str | None, flag("Be the logged controller, for a sensor that connects.")
    ] = None,
    step: Annotated[
        bool, flag("Show each stage. The default, with neither of those.", "--step")
    ] = False,
    frames: given.Frames = None,
    tolerance: Annotated[
        float, flag("For thresholds that are no codes, as a share of r.", min=0)
    ] = 1e-6,
    timeout: given.Timeout = None,
    as_json: given.Json = False,
) -> None:
    """Check a live end against LOG, and exit 1 at the first difference; or step through LOG."""
    from onebit.cli import replay as command
    from onebit.cli import sensor

    if (connect is not None) + (bind is not None) + (step or frames is not None) > 1:
        raise OnebitError("give only one of --connect, --bind, and --step or --frames")
    if connect is not None:
        with sensor.connect(connect, None, None) as connection:
            report({"agreed": command.as_sensor(log, connection, tolerance, timeout)}, as_json)
    elif bind is not None:
        report({"agreed": command.as_controller(log, bind, timeout)}, as_json)
    else:
        command.step_through(log, given.parse_frames(frames))


@hardware.command(rich_help_panel=PANEL)
@with_option_flags
def export(
    log: given.Log,
    *,
    out: Annotated[Path, flag("A folder for the files.")] = Path("vectors"),
    frames: given.Frames = None,
    reference: given.Reference = None,
    reading: InputOptions,
    decision_rate: Annotated[float, flag("Decisions per second, for the waveform's times.")] = 1e6,
    scalar: Annotated[
        bool, flag("Only one-bit wires in the waveform, as sigrok needs.", "--scalar")
    ] = False,
    as_json: given.Json = False,
) -> None:
    """Write golden vectors from LOG: CSV, .npz, a C header, $readmemh files and a VCD waveform."""
    from onebit.cli import export as command

    command.export(
        log, out, given.parse_frames(frames), reference, reading, decision_rate, scalar, as_json
    )
