"""The estimates of several channels as one, with a column for each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.recording import Recording
from protocol.errors import OnebitError


@dataclass(frozen=True)
class Columns(Recording):
    """Its last axis counts the channels."""

    units: Sequence[str] = ()


def side_by_side(channels: Mapping[str, Recording | None]) -> Columns:
    """They share a rate. Samples that one of them lacks are NaN."""
    there = {index: one for index, one in enumerate(channels.values()) if one}
    first = min(one.first_sample for one in there.values())
    length = max(one.first_sample + one.shape[0] for one in there.values()) - first
    width, *other_widths = {one.shape[1:] for one in there.values()}
    if other_widths:
        raise OnebitError("the channels are images of different sizes, so no file holds them all")

    def read(start: int, stop: int) -> Samples:
        rows = np.full((stop - start, *width, len(channels)), np.nan)
        for index, one in there.items():
            shift = one.first_sample - first
            values = one.read(max(start - shift, 0), max(stop - shift, 0))
            rows[max(shift - start, 0) :][: len(values), ..., index] = values
        return rows

    rate = next((one.rate for one in there.values() if one.rate), None)
    units = [one.unit if one else "" for one in channels.values()]
    shape, unit = (length, *width, len(channels)), units[0] if len({*units}) == 1 else ""
    return Columns(shape, read, rate, unit, [*channels], first_sample=first, units=units)
