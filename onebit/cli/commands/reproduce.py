"""`onebit reproduce`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from onebit.cli.console import notice, print_table, progress, report
from onebit.cli.flags import Command, Group
from onebit.cli.parameters import Json, Scheduler, Timeout, flag

if TYPE_CHECKING:
    from onebit.studies.reproducing import Reproduction

experiments = typer.Typer(
    cls=Group, no_args_is_help=True, help="Run one of the paper's experiments."
)
Folder = Annotated[Path, flag("The folder for the picture and the tables.")]
Quick = Annotated[bool, flag("A small version, which takes under a minute.", "--quick")]


class Model(StrEnum):
    SYNTHESIS = "synthesis"
    NULL_SPACE = "null-space"


@experiments.command(cls=Command)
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
    from onebit.studies.answering import Runner
    from onebit.studies.reproducing import run_error_curve

    with progress("error curve") as advance:
        runner = Runner(scheduler, timeout, notice, advance)
        done = run_error_curve(quick, model.value, trials, out, runner)
    _show(done, as_json)


@experiments.command(cls=Command)
def phantom(
    *,
    quick: Quick = False,
    tile: Annotated[int | None, flag("A tile's side: 8, 16, or the paper's 32.")] = None,
    stages: Annotated[int | None, flag("Run ssr as printed, with this T.", min=1)] = None,
    out: Folder = Path("results"),
    scheduler: Scheduler = None,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """The 256×256 Shepp-Logan phantom, at 97.7 decisions per pixel."""
    from onebit.studies.answering import Runner
    from onebit.studies.reproducing import run_phantom

    with progress("phantom") as advance:
        done = run_phantom(quick, tile, stages, out, Runner(scheduler, timeout, notice, advance))
    _show(done, as_json)


def _show(done: "Reproduction", as_json: bool) -> None:
    (notice if as_json else print)(done.title)
    if not as_json:
        print_table(*done.table)
        print(f"{done.remark}\n")
    report(done.summary, as_json, timed=True)
