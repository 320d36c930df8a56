"""A bench's own capture as the records of a log. Any rule may have chosen its thresholds."""

from collections.abc import Iterator
from dataclasses import replace
from math import gcd
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.kinds.by_projection.open_batch import OpenBatch
from acquisition.kinds.by_projection.plan import ProjectionPlan
from onebit.bench.captures.capture import Capture
from onebit.bench.captures.searching import Playback
from onebit.loop.acquiring import prepare
from protocol.errors import OnebitError
from protocol.records import Block, End, Frames, Record


def projection_records(capture: Capture, options: dict[str, Any]) -> Iterator[Record]:
    """Each frame is a batch of its own, for `bayes`, which can read any thresholds."""
    arrays = capture.arrays
    frames = arrays.get("frames", np.zeros(len(arrays["decisions"]), np.int64))
    in_order = np.isin(np.diff(frames, prepend=frames[0]), (0, 1))
    capture.require(in_order, "frames", "must rise by 0 or 1 from one decision to the next")
    _, firsts, counts = np.unique(frames, return_index=True, return_counts=True)
    rows = np.arange(len(frames)) - np.repeat(firsts, counts)
    if "row_numbers" in arrays:
        capture.require(
            arrays["row_numbers"] == rows, "row_numbers", "must count from 0 in a frame"
        )
    if "rows" in arrays:
        options = options | {"matrix": arrays["rows"][firsts[counts.argmax()] :][: counts.max()]}
        same = (arrays["rows"] == options["matrix"][rows]).all(axis=1)
        capture.require(same, "rows", "must be the same in every frame")

    common = gcd(*counts.tolist())
    size = max(q for q in range(1, 9) if common % q == 0)
    most = int(counts.max())
    budget: dict[str, Any] = {
        "method": "bayes",
        "measurements": most,
        "stages": most // size,
        "batch": 1,
    }
    _, plan = prepare(Playback(capture), **options | budget)
    assert isinstance(plan, ProjectionPlan)
    sensor = replace(plan.header.sensor, name="import")
    plan = replace(plan, header=replace(plan.header, sensor=sensor))
    thresholds, matrix, n = _thresholds(capture, plan, rows), sensor.open_matrix(), sensor.size

    yield from plan.opening()
    for frame, (first, count) in enumerate(zip(firsts.tolist(), counts.tolist(), strict=True)):
        held = Frames(
            frame=frame,
            starts=np.array([frame * n], np.uint64),
            valid=np.array([[n]], np.uint16),
            over_range=np.zeros(1, np.uint8),
            last=frame == len(firsts) - 1,
            samples_before=frame * n,
            decisions_before=first,
        )
        yield held
        batch = OpenBatch(plan, matrix, held, {}, frame * n)
        for row in range(0, count, size):
            own = slice(first + row, first + row + size)
            block = Block(
                frame=frame,
                members=np.zeros(1, np.uint8),
                block=row // size,
                row=row,
                total=size,
                thresholds=thresholds[None, own],
                decisions=arrays["decisions"][None, own],
            )
            batch.apply(block)
            yield block
        yield batch.released_record(lost=False)
    yield End(frames=len(firsts), length=len(firsts) * n, decisions=len(frames))


def _thresholds(capture: Capture, plan: ProjectionPlan, rows: NDArray[np.int64]) -> NDArray[Any]:
    """As the log has them: codes, or for the centred frame."""
    sensor, arrays = plan.header.sensor, capture.arrays
    if dac := sensor.datasheet.dac:
        if "codes" not in arrays:
            raise OnebitError(f"the front end has a DAC, but {capture.path} has no codes")
        capture.require(arrays["codes"] < 2**dac.bits, "codes", f"must fit {dac.bits} bits")
        return arrays["codes"].astype(np.uint32)
    if "thresholds" not in arrays:
        raise OnebitError(f"{capture.path} has no thresholds. For codes, give the front end's DAC")
    sums = sensor.open_matrix().rows(0, int(rows.max()) + 1).sum(axis=1)
    return np.asarray(arrays["thresholds"] - sensor.centre * sums[rows])
