"""The commands and their flags."""

import os
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Annotated, NoReturn

import typer

from acquisition.options import ControllerOptions, SensorOptions
from onebit import __version__
from onebit.cli.console import notice
from onebit.cli.flags import with_option_flags
from protocol.errors import AcquisitionError, OnebitError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ENDPOINT = "tcp://127.0.0.1:5555"
Input = Annotated[
    str,
    typer.Argument(
        metavar="INPUT",
        help="A .npy, WAV, PNG or text file of numbers, or an example: ecg or phantom.",
    ),
]
Channel = Annotated[
    str | None,
    typer.Option(
        help="Which channel of the file: a name, or a number from 0.",
        envvar="ONEBIT_CHANNEL",
        show_envvar=False,
    ),
]
Out = Annotated[Path | None, typer.Option(help="Write the estimate here: .npy or .wav.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Timeout = Annotated[
    float | None,
    typer.Option(
        min=0,
        help="Give up after waiting this many seconds for the other end.",
        envvar="ONEBIT_TIMEOUT",
        show_envvar=False,
    ),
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
    bind: Annotated[str, typer.Option(help="Where sensors connect.")] = ENDPOINT,
    logs: Annotated[Path, typer.Option(help="The folder for each sensor's NAME.oblog.")] = Path(
        "logs"
    ),
    out: Annotated[
        Path | None, typer.Option(help="A folder for each NAME.npy, written as frames finish.")
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Exit after one acquisition.")] = False,
    timeout: Timeout = None,
    as_json: Json = False,
    control: ControllerOptions,
) -> None:
    """Serve sensors: choose their thresholds, and log their decisions."""
    from onebit.cli import controller as command

    command.serve(bind, logs, out, once, timeout, control, as_json)


@app.command()
@with_option_flags
def sensor(
    source: Input,
    *,
    connect: Annotated[str, typer.Option(help="The controller's endpoint.")] = ENDPOINT,
    name: Annotated[
        str | None, typer.Option(help="Names the log. By default, the input's name.")
    ] = None,
    channel: Channel = None,
    timeout: Timeout = None,
    as_json: Json = False,
    sensing: SensorOptions,
) -> None:
    """Play INPUT through a comparator, for a controller that runs elsewhere."""
    from onebit.cli import sensor as command

    command.sense(source, channel, sensing, connect, name, timeout, as_json)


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
    as_json: Json = False,
) -> None:
    """Rebuild the estimate from LOG alone. Exits 3 if the log is unfinished or damaged."""
    from onebit.cli import decode as command

    if not command.decode(log, method, frames, out, reference, channel, as_json):
        raise typer.Exit(3)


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
