"""The frames that a report names, and where in the signal they lie."""

from dataclasses import dataclass

import numpy as np

from onebit.report.decoded import DecodedLog

SPREAD, _WORST, _WARNED = 15, 5, 40  # frames whose every decision is in the page
_ALIKE = 0.99  # an error above this share of another cannot be told from it


@dataclass(frozen=True)
class Place:
    """Of some frames, or of one tile. Each pair is the first and the last."""

    text: str
    at: tuple[int, int]  # the samples; for a tile, its number
    x: tuple[int, int]  # the samples, or the columns
    y: tuple[int, int] | None = None  # the rows


def place_of(one: DecodedLog, first: int, last: int | None = None) -> Place:
    """Of the frames from `first` to `last`."""
    shape, sides = one.estimate.shape, one.plan.header.sensor.frame
    if one.is_image:
        corner = np.multiply(divmod(first, -(-shape[1] // sides[1])), sides)
        y, x = zip(corner.tolist(), (np.minimum(corner + sides, shape) - 1).tolist(), strict=True)
        return Place(f"rows {y[0]} to {y[1]}, columns {x[0]} to {x[1]}", (first, first), x, y)
    last = first if last is None else last
    stop = min(_start(one, last) + sides[0], _start(one, last + 1))
    x = _start(one, first), min(stop, one.result.first_sample + shape[0]) - 1
    return Place(f"samples {x[0]:,} to {x[1]:,}", x, x)


def _start(one: DecodedLog, frame: int) -> int:
    """A frame's first sample. A missing frame is placed by the last one before it."""
    present, index = np.flatnonzero(~np.isnan(one.frame_starts)), frame - one.frames[0]
    near = present[max(0, int(np.searchsorted(present, index, "right")) - 1)]
    return int(one.frame_starts[near] + (index - near) * one.plan.header.sensor.size)


def places_of(one: DecodedLog, frames: tuple[range, ...]) -> list[Place]:
    """Of the first few runs of frames, or the first few tiles, that the charts cover."""
    runs = [run for run in frames if run.stop > one.frames[0]][:_WARNED]
    if one.is_image:
        return [place_of(one, i) for i in [i for run in runs for i in run[:_WARNED]][:_WARNED]]
    return [place_of(one, max(run[0], one.frames[0]), run[-1]) for run in runs]


def worst_frames(one: DecodedLog) -> list[int]:
    """The frame with the largest error; or all of them, if several share it."""
    is_worst = one.frame_rms >= np.nanmax(one.frame_rms) * (1 if one.truth else _ALIKE)
    return [one.frames[index] for index in np.flatnonzero(is_worst)]


def spread_of(one: DecodedLog) -> list[int]:
    """A fair sample of the frames."""
    known = one.frames[0] + np.flatnonzero(one.result.frame_decisions)
    return sorted(set(known[np.linspace(0, len(known) - 1, SPREAD).astype(int)].tolist()))


def on_offer(one: DecodedLog) -> dict[int, str]:
    """The worst frames, those in warnings and a fair sample, each with a remark."""
    errors, remarks = np.nan_to_num(one.frame_rms, posinf=np.inf), dict[int, str]()
    if len(worst := worst_frames(one)) == 1 < len(one.frames):
        remarks[worst[0]] = ", the worst"
    for index in np.argsort(-errors, kind="stable")[: _WORST * (len(errors) > SPREAD)]:
        if np.inf > _ALIKE * errors[index] > np.median(errors):
            remarks.setdefault(one.frames[index], ", among the worst")
    runs = [run for trouble in one.result.troubles for run in trouble.frames[:_WARNED]]
    ends = [frame for run in runs for frame in (run[0], run[-1])]
    inner = [frame for run in runs for frame in run[:_WARNED]]
    for frame in sorted(list(dict.fromkeys([*ends, *inner]))[:_WARNED]):
        remarks[frame] = remarks.get(frame, "") + ", in a warning"
    return remarks | {frame: remarks.get(frame, "") for frame in spread_of(one)}
