"""`onebit sweep`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from acquisition.options import ControllerOptions, SensorOptions
from acquisition.sensor.front_end import FrontEnd
from onebit.cli.console import notice, print_table, progress, report
from onebit.cli.flags import MANY
from onebit.cli.parameters import Json, Scheduler, Timeout, flag

_POINTS_SHOWN = 60


def command(
    source: Annotated[
        str,
        typer.Argument(
            metavar="INPUT", help="A signal, or sine; or a .toml file with input and a grid."
        ),
    ],
    *,
    trials: Annotated[int | None, flag("Acquisitions at each point. By default 1.")] = None,
    out: Annotated[Path | None, flag("The table: sweep.csv, or named after the .toml.")] = None,
    plot: Annotated[Path | None, flag("The plot. By default a .png beside the table.")] = None,
    x: Annotated[str | None, flag("Along the plot's axis: an option, or decisions.")] = None,
    reach: Annotated[float | None, flag("Find the least that reaches this SNR, in dB.")] = None,
    enob: Annotated[float | None, flag("Or this ENOB, with sine as INPUT.")] = None,
    fewest: Annotated[str | None, flag("The least of what: decisions, or an option.")] = None,
    scheduler: Scheduler = None,
    timeout: Timeout = None,
    channel: Annotated[str | None, flag("A channel's name, or its number from 0.")] = None,
    decimal: Annotated[str | None, flag("point or comma, for text that could have either.")] = None,
    radix: Annotated[str | None, flag("hex, binary or decimal, for bare codes in text.")] = None,
    signed: Annotated[bool | None, flag("Whether codes are in two's complement.")] = None,
    as_json: Json = False,
    sensing: Annotated[dict[str, Any], SensorOptions, MANY],
    control: Annotated[dict[str, Any], ControllerOptions, MANY],
    faults: Annotated[dict[str, Any], FrontEnd, MANY],
) -> None:
    """Acquire INPUT at every point of a grid of options. Run it again to resume.

    A LIST is such as ssr,bayes or 0,1e-3; or whole numbers from one to another: 8..12.

    Try: onebit sweep ecg --method linear,bayes --bits-per-sample 4,8,16 --trials 3 --reach 60
    """
    from onebit.studies.answering import Runner, answer
    from onebit.studies.request import gather

    own = {"trials": trials, "reach": reach, "enob": enob, "fewest": fewest, "x": x}
    request = gather(
        source,
        own | {"channel": channel, "decimal": decimal, "radix": radix, "signed": signed},
        control | sensing | faults,
    )
    with progress("sweep") as advance:
        found = answer(request, out, plot, Runner(scheduler, timeout, notice, advance))
    if not as_json and len(found.result.points) <= _POINTS_SHOWN:
        rows = [point.cells() for point in found.result.points]
        print_table(list(rows[0]), *(list(row.values()) for row in rows))
    if not as_json and found.fewest:
        goal = (
            f"SNR of {request.reach:g} dB" if request.enob is None else f"ENOB of {request.enob:g}"
        )
        print(f"The fewest {found.cost} for a median {goal}:")
        print("".join(f"  {one}\n" for one in found.fewest))
    report(found.summary, as_json, timed=True)
