"""`onebit controller`."""

from typing import Annotated

from acquisition.options import ControllerOptions
from onebit.cli.console import live_table, notice, report
from onebit.cli.exits import Stopped
from onebit.cli.parameters import Json, Timeout, flag
from onebit.live.options import LinkOptions, ServerOptions
from onebit.loop.plugins import with_plugins

_STOP_SECONDS = 2.0


def command(
    *,
    bind: Annotated[str, flag("Where sensors connect.", variable="BIND")] = LinkOptions.connect,
    once: Annotated[bool, flag("Exit after one acquisition.", "--once")] = False,
    linger: Annotated[
        float | None,
        flag("Exit this many seconds after every sensor has finished.", variable="LINGER", min=0),
    ] = None,
    timeout: Timeout = None,
    as_json: Json = False,
    serving: ServerOptions,
    control: ControllerOptions,
) -> None:
    """Serve sensors: choose their thresholds, and log their decisions. Restart it to resume."""
    from onebit.live.service import Ending, StatusTable, attend, open_server

    control = with_plugins(control)
    try:
        with (
            open_server(
                bind, serving, control, notice, once=once, patience=_STOP_SECONDS
            ) as server,
            live_table(StatusTable.COLUMNS, StatusTable(server).rows) as show,
        ):
            summary = attend(server, Ending(once, linger, timeout), notice, show)
    except Stopped:
        if once:
            raise
        notice("stopped")
    else:
        if once or as_json:
            report(summary, as_json)
