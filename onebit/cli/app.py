"""The commands and their flags."""

import os
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Annotated, Any, NoReturn

import typer

from acquisition.options import ControllerOptions, SensorOptions
from onebit import __version__
from onebit.cli.console import notice, printable
from onebit.cli.flags import with_option_flags
from protocol.errors import AcquisitionError, OnebitError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def flag(text: str, *names: str, variable: str | None = None, **details: Any) -> Any:
    """An option that, given a `variable`, can also come from ONEBIT_ and that name."""
    envvar = variable and f"ONEBIT_{variable}"
    return typer.Option(*names, help=text, envvar=envvar, show_envvar=False, **details)


ENDPOINT = "tcp://127.0.0.1:5555"
Input = Annotated[
    str,
    typer.Argument(
        metavar="INPUT",
        help="A .npy, WAV, PNG or text file of numbers, or an example: ecg or phantom.",
    ),
]
Channel = Annotated[
    str | None, flag("Which channel of the file: a name, or a number from 0.", variable="CHANNEL")
]
Out = Annotated[Path | None, flag("Write the estimate here: .npy or .wav.")]
Json = Annotated[bool, flag("Print the result as one JSON object.", "--json")]
Timeout = Annotated[
    float | None, flag("Give up after waiting this many seconds.", variable="TIMEOUT", min=0)
]
Connect = Annotated[str, flag("The controller's endpoint.", variable="CONNECT")]
Key = Annotated[Path | None, flag("This end's .key_secret file, from keygen.", variable="KEY")]
ControllerKey = Annotated[
    Path | None, flag("The controller's public .key file.", variable="CONTROLLER_KEY")
]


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
    channel: Channel = None,
    as_json: Json = False,
    sensing: SensorOptions,
    control: ControllerOptions,
) -> None:
    """Acquire INPUT with a sensor process and a controller process, and score the estimate."""
    from onebit.cli import run as command

    command.run(source, channel, sensing, control, out, log, as_json)


@app.command()
@with_option_flags
def controller(
    *,
    bind: Annotated[str, flag("Where sensors connect.", variable="BIND")] = ENDPOINT,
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
    connect: Connect = ENDPOINT,
    name: Annotated[
        str | None,
        flag(
            "Names the log. {input} and {host} are filled in. By default, {input}.", variable="NAME"
        ),
    ] = None,
    channel: Channel = None,
    key: Key = None,
    controller_key: ControllerKey = None,
    timeout: Timeout = None,
    as_json: Json = False,
    sensing: SensorOptions,
) -> None:
    """Play INPUT through a comparator, for a controller that runs elsewhere."""
    from onebit.cli import sensor as command

    with command.connect(connect, key, controller_key) as connection:
        command.sense(source, channel, sensing, connection, name, timeout, as_json)


@app.command()
def decode(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A log from run --log or controller.")],
    *,
    out: Out = None,
    reference: Annotated[
        str | None, typer.Option(metavar="INPUT", help="The true signal, to score against.")
    ] = None,
    channel: Channel = None,
    method: Annotated[str | None, typer.Option(help="Decode with another method.")] = None,
    frames: Annotated[
        str | None, typer.Option(metavar="A:B", help="Solve only frames A to B − 1, from 0.")
    ] = None,
    follow: Annotated[
        bool, flag("Keep reading as the log grows, until it ends.", "--follow")
    ] = False,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """Rebuild the estimate from LOG alone. Exits 3 if the log is unfinished or damaged."""
    from onebit.cli import decode as command

    patience = (float("inf") if timeout is None else timeout) if follow else None
    if not command.decode(log, method, frames, patience, out, reference, channel, as_json):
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
    connect: Connect = ENDPOINT,
    key: Key = None,
    controller_key: ControllerKey = None,
    timeout: Timeout = 3,
) -> None:
    """Exit 0 if a controller answers, and 1 if not. A controller's own --key is enough."""
    from onebit.cli import sensor as command

    with command.connect(connect, key, controller_key or key) as connection:
        command.check_health(connection, timeout or 0)


class Stopped(BaseException):
    """SIGINT or SIGTERM arrived. As an exception, it lets every `finally` run."""

    def __init__(self, number: int) -> None:
        self.number = number


def _stop(number: int, frame: FrameType | None) -> NoReturn:
    raise Stopped(number)


def main() -> NoReturn:
    """Run a command, and turn each expected failure into one line and an exit status."""
    # Frames are the unit of parallel work, and an idle BLAS thread spins on the other end's core.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    status: int | str | None = 1
    try:
        app(prog_name="onebit")
    except SystemExit as done:
        status = done.code
    except Stopped as stopped:
        notice("onebit: stopped")
        status = 128 + stopped.number
    except OnebitError as error:
        notice(f"onebit: {error}")
        status = 1 if isinstance(error, AcquisitionError) else 2
    except MemoryError:
        notice(
            "onebit: out of memory: use smaller frames, fewer decisions a stage or a smaller batch"
        )
    except OSError as error:
        notice(f"onebit: {error}")
    if threading.active_count() > 1:  # a solve cannot be interrupted, and nothing needs its answer
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(status if isinstance(status, int) else int(bool(status)))
    sys.exit(status)
