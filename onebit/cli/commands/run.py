"""`onebit run`."""

from pathlib import Path
from typing import Annotated

from acquisition.options import ControllerOptions, SensorOptions
from onebit.cli.console import notice, progress, report
from onebit.cli.parameters import ChannelRanges, Faults, Input, Json, Out, flag, parse_ranges
from onebit.files.reading import InputOptions
from onebit.loop.plugins import with_front_end


def command(
    source: Input,
    *,
    out: Out = None,
    log: Annotated[
        Path | None, flag("Keep the decisions in this new file, or in one for each channel.")
    ] = None,
    page: Annotated[Path | None, flag("Write a report to this .html file.", "--report")] = None,
    channel_range: ChannelRanges = None,
    as_json: Json = False,
    reading: InputOptions,
    sensing: SensorOptions,
    faults: Faults,
    control: ControllerOptions,
) -> None:
    """Acquire INPUT with a sensor process and a controller process, and score the estimate."""
    from onebit.live.running import run

    options = reading, with_front_end(sensing, faults), control, parse_ranges(channel_range)
    with progress(Path(source).name) as advance:
        summary = run(source, *options, out, log, page, notice, advance)
    report(summary, as_json, timed=True)
