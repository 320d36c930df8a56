"""`onebit import`."""  # noqa: N999  A command is found by its file's name.

from pathlib import Path
from typing import Annotated

import typer

import onebit
from acquisition.options import ControllerOptions, SensorOptions
from onebit.cli.console import report
from onebit.cli.parameters import Faults, Json, flag
from onebit.loop.plugins import with_front_end, with_plugins


def command(
    capture: Annotated[
        Path, typer.Argument(metavar="CAPTURE", help="CSV or .npz, or the folder of an export.")
    ],
    *,
    log: Annotated[Path, flag("A new file for the log.")],
    rate: Annotated[float | None, flag("Samples per second.")] = None,
    as_json: Json = False,
    control: ControllerOptions,
    sensing: SensorOptions,
    faults: Faults,
) -> None:
    """Make a log from a bench's thresholds and decisions; for a search, from its decisions."""
    options = vars(with_plugins(control)) | vars(with_front_end(sensing, faults)) | {"rate": rate}
    defaults = vars(ControllerOptions()) | vars(SensorOptions())
    given = {
        name: value
        for name, value in options.items()
        if value is not None and not (isinstance(value, str | int) and value == defaults.get(name))
    }
    result = onebit.import_capture(capture, log, **given)
    fields = ("method", "decisions", "predicted_rms_error", "warnings")
    report({"log": str(log), **{name: getattr(result, name) for name in fields}}, as_json)
