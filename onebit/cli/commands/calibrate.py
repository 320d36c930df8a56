"""`onebit calibrate`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from acquisition.options import ControllerOptions, SensorOptions
from onebit.cli.console import notice
from onebit.cli.parameters import Faults, Insecure, Json, Timeout, flag
from onebit.feedback.text import printable
from onebit.files.reading import InputOptions
from onebit.loop.plugins import load, with_front_end


def command(
    reference: Annotated[
        str | None,
        typer.Argument(metavar="[REFERENCE]", help="The known signal's file. Or give only --log."),
    ] = None,
    *,
    out: Annotated[Path | None, flag("A .toml or .json file. By default calibration.toml.")] = None,
    plot: Annotated[Path | None, flag("Draw it in this .png, .svg or .pdf file.")] = None,
    log: Annotated[
        Path | None,
        flag("Alone: fit this log of REFERENCE, or of a sine. Else, a new file to keep."),
    ] = None,
    bind: Annotated[str | None, flag("Wait here for a sensor that plays REFERENCE.")] = None,
    insecure: Insecure = False,
    timeout: Timeout = None,
    as_json: Json = False,
    reading: InputOptions,
    sensing: Annotated[dict[str, Any], SensorOptions],
    faults: Faults,
    control: Annotated[dict[str, Any], ControllerOptions],
) -> None:
    """Measure a front end's faults on a known signal, or its bit weights on any sine."""
    from onebit.bench.calibration.calibrating import calibrate
    from onebit.files.paths import check_ours, check_target
    from onebit.files.picture import check_picture
    from onebit.files.signals import read_all

    if out is None:
        check_ours(out := Path("calibration.toml"), b"measured by onebit calibrate", "out")
    check_target(out, plot)
    if plot is not None:
        check_picture(plot)
    options = (
        sensing | control | ({"method": load(control["method"])} if "method" in control else {})
    )
    if front_end := with_front_end(SensorOptions(**sensing), faults).front_end:
        options["front_end"] = front_end
    signal = None if reference is None else read_all(reference, reading, notice)
    found = calibrate(
        signal, log=log, bind=bind, insecure=insecure, timeout=timeout, notify=notice, **options
    )
    if found.misfit:
        notice(f"warning: the model does not fit: {found.misfit}")
    found.save(out)
    if plot is not None:
        found.plot(plot)
    files = {"out": str(out), "plot": plot and str(plot)}
    print(
        json.dumps(found.as_dict() | files)
        if as_json
        else f"{found}\nwritten to  {printable(str(out))}"
    )
