"""`onebit run`."""

from pathlib import Path
from typing import Annotated

from acquisition.options import ControllerOptions, SensorOptions
from onebit.cli.console import notice, progress, report
from onebit.cli.parameters import Faults, Input, Json, Out, flag
from onebit.files.reading import InputOptions
from onebit.loop.plugins import with_front_end


def command(
    source: Input,
    *,
    out: Out = None,
    log: Annotated[Path | None, flag("Keep the decisions in this new file.")] = None,
    page: Annotated[Path | None, flag("Write a report to this .html file.", "--report")] = None,
    decision_rate: Annotated[
        float | None, flag("Decisions per second: say how long hardware must hold a frame.")
    ] = None,
    link_delay: Annotated[float, flag("With that, the seconds that a round trip takes.")] = 0.0,
    as_json: Json = False,
    reading: InputOptions,
    sensing: SensorOptions,
    faults: Faults,
    control: ControllerOptions,
) -> None:
    """Acquire INPUT with a sensor process and a controller process, and score the estimate."""
    from onebit.live.running import run
    from onebit.results.delivery import Timing

    options = reading, with_front_end(sensing, faults), control
    timing = Timing(decision_rate, link_delay)
    with progress(Path(source).name) as advance:
        summary = run(source, *options, out, log, page, timing, notice, advance)
    report(summary, as_json, timed=True)
