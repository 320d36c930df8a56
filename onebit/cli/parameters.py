"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from acquisition.sensor.front_end import FrontEnd
from onebit.live.options import INSECURE
from protocol.errors import OnebitError


def flag(text: str, *names: str, variable: str | None = None, **details: Any) -> Any:
    """An option that, given a `variable`, can also come from ONEBIT_ and that name."""
    envvar = variable and f"ONEBIT_{variable}"
    return typer.Option(*names, help=text, envvar=envvar, show_envvar=False, **details)


Input = Annotated[
    str,
    typer.Argument(
        metavar="INPUT",
        help="A table, sound, image, NumPy, MATLAB, SPICE or SigMF file; - for a live stream; "
        "or an example: ecg or phantom.",
    ),
]
Out = Annotated[Path | None, flag("Write the estimate here: .npy, .wav, .csv, .mat, .png or .tif.")]
Json = Annotated[bool, flag("Print the result as one JSON object.", "--json")]
Insecure = Annotated[bool, flag(INSECURE, "--insecure", variable="INSECURE")]
Timeout = Annotated[
    float | None, flag("Give up after waiting this many seconds.", variable="TIMEOUT", min=0)
]
Scheduler = Annotated[
    str | None,
    flag("Do the work on this Dask cluster.", variable="SCHEDULER", metavar="ADDRESS"),
]
Log = Annotated[Path, typer.Argument(metavar="LOG", help="A log from run --log or controller.")]
Reference = Annotated[str | None, flag("The true signal.", metavar="INPUT")]
Frames = Annotated[str | None, flag("Only frames A to B − 1, from 0.", metavar="A:B")]
Faults = Annotated[dict[str, Any], FrontEnd]  # those of its fields that are given as flags
ChannelRanges = Annotated[
    list[str] | None,
    flag("One channel's range, in place of --input-range. Repeat it.", metavar="NAME=LOW:HIGH"),
]


def parse_ranges(texts: list[str] | None) -> dict[str, tuple[float, float]]:
    """What --channel-range gave, by name."""
    ranges = {}
    for text in texts or ():
        name, _, ends = text.rpartition("=")
        try:
            low, high = map(float, ends.split(":"))
        except ValueError:
            raise OnebitError(f"`channel_range` takes NAME=LOW:HIGH, not {text!r}") from None
        ranges[name] = low, high
    return ranges
