"""`onebit sensor`."""

from dataclasses import asdict
from typing import Annotated

import onebit
from acquisition.options import SensorOptions
from onebit.cli.console import notice, progress, report
from onebit.cli.parameters import (
    Faults,
    Input,
    Json,
    flag,
)
from onebit.files.reading import InputOptions
from onebit.live.options import LinkOptions
from onebit.loop.plugins import load, with_front_end


def command(
    source: Input,
    *,
    name: Annotated[
        str | None,
        flag(
            "Names the log; by default {input}. {input} and {host} are filled in. "
            "A live source resumes its log only if this is given.",
            variable="NAME",
        ),
    ] = None,
    method: Annotated[str | None, flag("Your own search, as MODULE:NAME.")] = None,
    as_json: Json = False,
    link: LinkOptions,
    reading: InputOptions,
    sensing: SensorOptions,
    faults: Faults,
) -> None:
    """Play INPUT through a comparator, for a controller that runs elsewhere."""
    from onebit.files.opening import open_input
    from onebit.live.sensing import name_for

    options = vars(link) | vars(with_front_end(sensing, faults))
    options |= {"method": load(method), "resume": name is not None}
    name = name_for(source, name)
    with open_input(source, reading, notice) as opened, progress(name) as advance:
        summary = onebit.sense(opened, name=name, notify=notice, progress=advance, **options)
    report(asdict(summary), as_json, timed=True)
