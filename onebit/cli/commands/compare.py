"""`onebit compare`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import onebit
from acquisition.options import SensorOptions
from onebit.cli.console import notice, print_table, progress, report
from onebit.cli.parameters import (
    Faults,
    Input,
    Json,
    flag,
)
from onebit.files.reading import InputOptions
from onebit.loop.plugins import with_front_end


def command(
    source: Input,
    *,
    front_end: Annotated[str | None, flag("A preset, a TOML file, or MODULE:NAME.")] = None,
    budgets: Annotated[str, flag("In decisions per sample.", metavar="LIST")] = "1,2,3,4,6,8,12",
    samples: Annotated[int, flag("Use only so many of INPUT's.")] = 4096,
    input_range: Annotated[
        tuple[float, float] | None, flag("By default, INPUT's extremes.")
    ] = None,
    plot: Annotated[Path | None, flag("The plot. By default compare.png.")] = None,
    as_json: Json = False,
    reading: InputOptions,
    faults: Faults,
) -> None:
    """Say which converter to build for INPUT and these parts: every method, at each budget."""
    from onebit.files.opening import announce, open_signal
    from onebit.files.picture import check_picture, default_picture
    from onebit.studies.request import parse_list

    check_picture(plot := plot or default_picture(Path("compare.png")))
    parts = with_front_end(SensorOptions(front_end=front_end), faults).front_end
    with open_signal(source, reading) as recording, progress("compare") as advance:
        announce(source, recording, notice)
        found = onebit.compare(
            recording.read(0, recording.shape[0]),
            front_end=parts,
            budgets=parse_list(budgets),
            samples=samples,
            input_range=input_range,
            plot=plot,
            progress=advance,
        )
    if not as_json:
        print(f"SNR in dB about the mean, on {found.excerpt}.")
        print("In brackets: without a constant offset. A * gave a warning.")
        print_table(*found.table())
        best = {b.budget: [b.method, f"{b.snr_db:.1f}", b.hardware] for b in found.best}
        rows = ([f"{b:g}", *best.get(b, ["none", "", "more decisions"])] for b in found.budgets)
        print_table(["budget", "best choice", "dB", "it needs"], *rows)
    warnings = [f"{b.method} at {b.budget:g}: {b.warnings}" for b in found.best if b.warnings]
    summary = asdict(found) | {"best": [asdict(one) for one in found.best], "warnings": warnings}
    report(summary | {"plot": str(plot)}, as_json, timed=True)
