"""`onebit decode`."""

from pathlib import Path
from typing import Annotated

import typer

from onebit.cli.console import notice, progress, report
from onebit.cli.parameters import Frames, Json, Out, Reference, Scheduler, Timeout, flag
from onebit.files.reading import InputOptions
from onebit.loop.plugins import load, load_dictionary, parse_frames


def command(
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG...", help="A log; or for channels, their logs or their --log."),
    ],
    *,
    out: Out = None,
    reference: Reference = None,
    method: Annotated[str | None, flag("Decode with another method.")] = None,
    dictionary: Annotated[str | None, flag("Decode with another dictionary.")] = None,
    calibration: Annotated[Path | None, flag("Apply what calibrate measured.")] = None,
    frames: Frames = None,
    join: Annotated[bool, flag("Go on through the log's later parts.", "--join")] = False,
    follow: Annotated[bool, flag("Keep reading as the log grows, to its end.", "--follow")] = False,
    scheduler: Scheduler = None,
    timeout: Timeout = None,
    as_json: Json = False,
    reading: InputOptions,
) -> None:
    """Rebuild the estimate from LOG alone. Exits 3 if the log is unfinished or damaged."""
    from onebit.logs.decoding_to_file import DecodeOptions, decode_to_file

    what = load(method), parse_frames(frames), load_dictionary(dictionary)
    options = DecodeOptions(*what, calibration, join, follow, scheduler, timeout)
    with progress(logs[0].name) as advance:
        summary = decode_to_file(logs, options, out, reference, reading, notice, advance)
    report(summary, as_json, timed=True)
    raise typer.Exit(0 if summary["complete"] else 3)
