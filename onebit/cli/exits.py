"""How a command ends: signals and errors become one line and an exit status."""

import os
import signal
import sys
import threading
from contextlib import suppress
from types import FrameType
from typing import NoReturn

import typer

from onebit.cli.console import notice
from onebit.monitoring import forward_logging
from onebit.workers import ONE_BLAS_THREAD
from protocol.errors import AcquisitionError, OnebitError


class Stopped(BaseException):
    """SIGINT or SIGTERM arrived. As an exception, it lets every `finally` run."""

    def __init__(self, number: int) -> None:
        self.number = number


def _stop(number: int, frame: FrameType | None) -> NoReturn:
    raise Stopped(number)


def run_and_exit(app: typer.Typer) -> NoReturn:
    """Run a command, and turn each expected failure into one line and an exit status."""
    forward_logging(notice)
    os.environ.update(ONE_BLAS_THREAD)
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
        notice("onebit: out of memory: use smaller frames, blocks or batches")
    except OSError as error:
        notice(f"onebit: {error}")
    if threading.active_count() > 1:  # a solve cannot be interrupted, and nothing needs its answer
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(status if isinstance(status, int) else int(bool(status)))
    sys.exit(status)
