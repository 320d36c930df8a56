"""`onebit bridge`."""

from typing import Annotated

import typer

from onebit.cli.console import notice, report
from onebit.cli.parameters import Json, flag
from onebit.live.options import LinkOptions


def command(
    port: Annotated[
        str,
        typer.Argument(
            metavar="PORT",
            help="Such as /dev/ttyUSB0, or a pyserial URL such as socket://HOST:PORT.",
        ),
    ],
    *,
    baud: Annotated[int, flag("The line's speed.", min=1)] = 115200,
    as_json: Json = False,
    link: LinkOptions,
) -> None:
    """Join a sensor on a serial port to a controller, for one acquisition."""
    from onebit.live.tools import bridge

    report(bridge(port, baud, link, notice), as_json)
