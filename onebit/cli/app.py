"""The `onebit` command, put together from `commands`."""

from importlib import import_module
from typing import Annotated, NoReturn

import typer

from onebit import __version__
from onebit.cli.commands.reproduce import experiments
from onebit.cli.exits import run_and_exit
from onebit.cli.flags import Command, Group, with_option_flags

# Each name is a module of `commands`, with a function `command`.
_PANELS = {
    "Commands": ("run", "controller", "sensor", "decode", "inspect", "report", "keygen", "health"),
    "Studies": ("compare", "sweep"),
    "Hardware": ("sine", "calibrate", "bridge", "replay", "export", "import"),
}

app = typer.Typer(
    cls=Group,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for panel, names in _PANELS.items():
    for name in names:
        command = with_option_flags(import_module(f"onebit.cli.commands.{name}").command)
        app.command(name, cls=Command, rich_help_panel=panel)(command)
app.add_typer(experiments, name="reproduce", rich_help_panel="Studies")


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


def main() -> NoReturn:
    """The `onebit` command."""
    run_and_exit(app)
