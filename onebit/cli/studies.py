"""The commands for many acquisitions at once: `sweep` and `reproduce`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from acquisition.options import ControllerOptions, SensorOptions
from acquisition.sensor.front_end import FrontEnd
from onebit.cli.flags import MANY, with_option_flags
from onebit.cli.parameters import Json, Scheduler, Timeout, flag
from protocol.errors import OnebitError

PANEL = "Studies"
studies = typer.Typer()
experiments = typer.Typer(no_args_is_help=True, help="Run one of the paper's two experiments.")

Folder = Annotated[Path, flag("The folder for the picture and the tables.")]
Quick = Annotated[bool, flag("A small version, which takes under a minute.", "--quick")]


class Model(StrEnum):
    """How the first experiment draws its signals."""

    SYNTHESIS = "synthesis"
    NULL_SPACE = "null-space"


class _RangesOnce(TyperCommand):
    """A repeated flag adds to its list, but one that takes a pair would only keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for name in (parameter.opts[0] for parameter in self.params if parameter.nargs == 2):
            if args.count(name) > 1:
                raise OnebitError(f"{name} takes one range: list several in a .toml file")
        return super().parse_args(ctx, args)


@studies.command(cls=_RangesOnce, rich_help_panel=PANEL)
@with_option_flags
def sweep(
    source: Annotated[
        str,
        typer.Argument(
            metavar="INPUT", help="A signal, as for run; or a .toml file with input and the grid."
        ),
    ],
    *,
    trials: Annotated[int | None, flag("Acquisitions at each point. By default 1.")] = None,
    out: Annotated[
        Path | None, flag("The table: by default sweep.csv, or named after the .toml file.")
    ] = None,
    plot: Annotated[Path | None, flag("The plot. By default a .png beside the table.")] = None,
    x: Annotated[
        str | None, flag("Along the plot's axis: an option, or decisions.", metavar="OPTION")
    ] = None,
    reach: Annotated[
        float | None, flag("Say what is the least that reaches this SNR.", metavar="DB")
    ] = None,
    fewest: Annotated[
        str | None, flag("The least of what: decisions, or an option such as dac_bits.")
    ] = None,
    scheduler: Scheduler = None,
    timeout: Timeout = None,
    channel: Annotated[str | None, flag("A channel's name, or its number from 0.")] = None,
    decimal: Annotated[str | None, flag("point or comma, for text that could have either.")] = None,
    as_json: Json = False,
    sensing: Annotated[dict[str, Any], SensorOptions, MANY],
    control: Annotated[dict[str, Any], ControllerOptions, MANY],
    faults: Annotated[dict[str, Any], FrontEnd, MANY],
) -> None:
    """Acquire INPUT at every point of a grid of options. Run it again to resume.

    A LIST is such as ssr,bayes or 0,1e-3; or whole numbers from one to another: 8..12.

    Try: onebit sweep ecg --method linear,bayes --bits-per-sample 4,8,16 --trials 3 --reach 60
    """
    from onebit.cli import sweep as command
    from onebit.cli.sweep_file import gather

    own = {"trials": trials, "reach": reach, "fewest": fewest, "x": x}
    reading = {"channel": channel, "decimal": decimal}
    request = gather(source, own | reading, control | sensing | faults)
    command.sweep(request, out, plot, scheduler, timeout, as_json)


@experiments.command()
def error_curve(
    *,
    quick: Quick = False,
    model: Annotated[
        Model, flag("f = Dx as in the authors' code, or the null space as printed.")
    ] = Model.SYNTHESIS,
    trials: Annotated[int | None, flag("At each m. The paper has 100.", min=1)] = None,
    out: Folder = Path("results"),
    scheduler: Scheduler = None,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """The error against the number of decisions, for n = 50 and N = 1000."""
    from onebit.cli import reproduce

    place = reproduce.Place(out, scheduler, timeout)
    reproduce.run_error_curve(quick, model.value, trials, place, as_json)


@experiments.command()
def phantom(
    *,
    quick: Quick = False,
    tile: Annotated[int | None, flag("A tile's side: 8, 16, or the paper's 32.")] = None,
    stages: Annotated[
        int | None, flag("Run ssr as printed, with this T. By default the method chooses.", min=1)
    ] = None,
    out: Folder = Path("results"),
    scheduler: Scheduler = None,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """The 256×256 Shepp-Logan phantom, at 97.7 decisions per pixel."""
    from onebit.cli import reproduce

    reproduce.run_phantom(quick, tile, stages, reproduce.Place(out, scheduler, timeout), as_json)


studies.add_typer(experiments, name="reproduce", rich_help_panel=PANEL)
