"""The main commands and their flags. Each imports its work only when it runs, so help is quick."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from acquisition.options import ControllerOptions, SensorOptions
from onebit import __version__
from onebit.cli.console import notice
from onebit.cli.exits import run_and_exit
from onebit.cli.flags import with_option_flags
from onebit.cli.hardware import hardware
from onebit.cli.parameters import (
    Connect,
    ControllerKey,
    DecisionRate,
    Faults,
    Frames,
    Input,
    Json,
    Key,
    LinkDelay,
    Log,
    Out,
    Reference,
    Scheduler,
    Timeout,
    flag,
    parse_frames,
)
from onebit.cli.plugins import load, with_front_end
from onebit.cli.studies import studies
from onebit.files.reading import InputOptions
from onebit.text import printable
from protocol.endpoints import DEFAULT_ENDPOINT

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


app.add_typer(studies)
app.add_typer(hardware)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"onebit {__version__}")
        raise typer.Exit


@app.callback()
def onebit(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Acquire a signal through a comparator in a closed loop, and rebuild it from the decisions.

    Start with: onebit run ecg --log ecg.oblog

    Then: onebit decode ecg.oblog --reference ecg
    """


@app.command()
@with_option_flags
def run(
    source: Input,
    *,
    out: Out = None,
    log: Annotated[Path | None, typer.Option(help="Keep the decisions in this new file.")] = None,
    reading: InputOptions,
    page: Annotated[Path | None, flag("Write a report to this .html file.", "--report")] = None,
    decision_rate: DecisionRate = None,
    link_delay: LinkDelay = 0.0,
    as_json: Json = False,
    sensing: SensorOptions,
    faults: Faults,
    control: ControllerOptions,
) -> None:
    """Acquire INPUT with a sensor process and a controller process, and score the estimate."""
    from onebit.cli import run as command
    from onebit.cli.delivery import Timing

    timing = Timing(decision_rate, link_delay)
    command.run(
        source, reading, with_front_end(sensing, faults), control, out, log, page, timing, as_json
    )


@app.command()
@with_option_flags
def controller(
    *,
    bind: Annotated[str, flag("Where sensors connect.", variable="BIND")] = DEFAULT_ENDPOINT,
    logs: Annotated[Path, flag("The folder for each sensor's NAME.oblog.")] = Path("logs"),
    out: Annotated[
        Path | None, flag("A folder for each NAME.npy, written as frames finish.")
    ] = None,
    once: Annotated[bool, flag("Exit after one acquisition.", "--once")] = False,
    linger: Annotated[
        float | None,
        flag("Exit this many seconds after every sensor has finished.", variable="LINGER", min=0),
    ] = None,
    part_size: Annotated[
        str | None,
        flag("Roll a log over into parts of about this size: 500M, 2G.", variable="PART_SIZE"),
    ] = None,
    memory: Annotated[
        str, flag("Sensors wait while their batches would need more.", variable="MEMORY")
    ] = "2G",
    key: Key = None,
    allow: Annotated[
        list[Path] | None,
        flag("A sensor's .key file, or a folder of them. Needs --key.", variable="ALLOW"),
    ] = None,
    timeout: Timeout = None,
    as_json: Json = False,
    control: ControllerOptions,
) -> None:
    """Serve sensors: choose their thresholds, and log their decisions. Restart it to resume."""
    from onebit.cli import controller as command

    ending = command.Ending(once, linger, timeout)
    storage = command.folders(logs, out, part_size)
    command.serve(bind, key, allow or [], storage, memory, ending, control, as_json)


@app.command()
@with_option_flags
def sensor(
    source: Input,
    *,
    connect: Connect = DEFAULT_ENDPOINT,
    name: Annotated[
        str | None,
        flag(
            "Names the log. {input} and {host} are filled in. By default, {input}.", variable="NAME"
        ),
    ] = None,
    reading: InputOptions,
    key: Key = None,
    controller_key: ControllerKey = None,
    timeout: Timeout = None,
    as_json: Json = False,
    sensing: SensorOptions,
    faults: Faults,
) -> None:
    """Play INPUT through a comparator, for a controller that runs elsewhere."""
    from onebit.cli import sensor as command

    with command.connect(connect, key, controller_key) as connection:
        command.sense(
            source, reading, with_front_end(sensing, faults), connection, name, timeout, as_json
        )


@app.command()
@with_option_flags
def decode(
    log: Log,
    *,
    out: Out = None,
    reference: Reference = None,
    reading: InputOptions,
    method: Annotated[str | None, typer.Option(help="Decode with another method.")] = None,
    frames: Frames = None,
    follow: Annotated[
        bool, flag("Keep reading as the log grows, until it ends.", "--follow")
    ] = False,
    scheduler: Scheduler = None,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """Rebuild the estimate from LOG alone. Exits 3 if the log is unfinished or damaged."""
    from onebit.cli import decode as command

    how = command.How(load(method), parse_frames(frames), follow, scheduler, timeout)
    if not command.decode(log, how, out, reference, reading, as_json):
        raise typer.Exit(3)


@app.command()
@with_option_flags
def inspect(
    source: Annotated[str, typer.Argument(metavar="FILE", help="A log, or a signal.")],
    *,
    reading: InputOptions,
    as_json: Json = False,
) -> None:
    """Say what a log holds, without decoding it; or what would be read from a signal file."""
    from onebit.cli import inspect as command

    if not command.inspect(source, reading, as_json):
        raise typer.Exit(3)


@app.command()
@with_option_flags
def report(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Several are compared.")],
    *,
    out: Annotated[
        Path | None, flag("The .html file. By default, named after the first log.")
    ] = None,
    reference: Reference = None,
    reading: InputOptions,
) -> None:
    """Show what the loop did, in one HTML page that needs no network."""
    from onebit.cli.delivery import check_page, write_page
    from onebit.files.opening import open_signal

    page = out or logs[0].parent / f"{logs[0].stem}.html"
    check_page(page, reference, *logs)
    with nullcontext() if reference is None else open_signal(reference, reading) as truth:
        complete = write_page(page, logs, truth)
    print(printable(str(page)))
    if not complete:
        notice("warning: a log is unfinished or damaged; the report says how")
        raise typer.Exit(3)


@app.command()
def keygen(
    name: Annotated[Path, typer.Argument(metavar="NAME", help="Such as keys/controller.")],
) -> None:
    """Make a key pair: NAME.key to hand out, and NAME.key_secret to keep."""
    from protocol import keys

    public, secret = keys.create(name)
    print(f"public  {printable(str(public))}\nsecret  {printable(str(secret))}")


@app.command()
def health(
    *,
    connect: Connect = DEFAULT_ENDPOINT,
    key: Key = None,
    controller_key: ControllerKey = None,
    timeout: Timeout = 3,
) -> None:
    """Exit 0 if a controller answers, and 1 if not. A controller's own --key is enough."""
    from onebit.cli import sensor as command

    with command.connect(connect, key, controller_key or key) as connection:
        command.check_health(connection, timeout or 0)


def main() -> NoReturn:
    """The `onebit` command."""
    run_and_exit(app)
