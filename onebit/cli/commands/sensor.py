"""`onebit sensor`."""

from dataclasses import asdict
from typing import Annotated

import onebit
from acquisition.options import SensorOptions
from onebit.cli.console import notice, progress, report
from onebit.cli.parameters import ChannelRanges, Faults, Input, Json, flag, parse_ranges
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
    channel_range: ChannelRanges = None,
    as_json: Json = False,
    link: LinkOptions,
    reading: InputOptions,
    sensing: SensorOptions,
    faults: Faults,
) -> None:
    """Play INPUT through a comparator, for a controller that runs elsewhere."""
    from onebit.files.channels import open_channels
    from onebit.live.sensing import name_for
    from onebit.loop.channels import with_ranges
    from onebit.results.delivery import set_summary

    options = vars(link) | vars(with_front_end(sensing, faults))
    options |= {"method": load(method), "resume": name is not None}
    name, ranges = name_for(source, name), parse_ranges(channel_range)
    with open_channels(source, reading, notice) as opened, progress(name) as advance:
        options = with_ranges(options, ranges, opened)
        done = onebit.sense(opened, name=name, notify=notice, progress=advance, **options)
    if isinstance(done, dict):
        report(set_summary({x: asdict(one) for x, one in done.items()}), as_json, timed=True)
    else:
        report(asdict(done), as_json, timed=True)
