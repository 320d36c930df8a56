"""Hold a capture's other columns against what the search did with its decisions."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.kinds.by_search.steps import SearchRun, search_runs
from acquisition.kinds.choice import read_header, search_plan
from onebit.bench.captures.capture import COLUMNS, Capture
from protocol.errors import OnebitError
from protocol.log_reader import LogReader
from reconstruction.arrays import Flags, Indices

_PRINTED = 1e-5  # the relative rounding of a threshold that was printed with six digits


def check_search(capture: Capture, log: Path, method: object, is_export: bool) -> None:
    """Refuse the first row that contradicts the search in `log`, which was made from it."""
    with LogReader(log) as reader:
        if (header := read_header(reader)).settings.search is None:
            return
        first, counts = 0, []
        for run in search_runs(search_plan(header, method), reader):
            stop = min(first + len(run.record.decisions), len(capture.arrays["decisions"]))
            for name, expected, slack in _expected(run, is_export):
                if name in capture.arrays:
                    given = capture.arrays[name][first:stop]
                    wrong = abs(given - expected[: len(given)]) > slack + _PRINTED * abs(given)
                    if wrong.any():
                        at = int(wrong.argmax())
                        raise _contradiction(capture, name, first + at, expected[at])
            first = stop
            counts.append(run.trace.counts)
    if "frames" in capture.arrays:
        _check_frames(capture, np.cumsum(np.concatenate(counts)))


def _expected(run: SearchRun, is_export: bool) -> Iterator[tuple[str, NDArray[Any], float]]:
    """Each column as the search implies it, and by how much the capture's may differ."""
    grid, sensor, levels = run.plan.grid, run.plan.header.sensor, run.trace.thresholds
    step, counts = grid.search.step, run.trace.counts
    yield "thresholds", grid.values(levels) + sensor.centre * (not is_export), step * grid.size / 2
    yield "codes", grid.codes(levels) / (1 if sensor.datasheet.dac else step), 0.5
    yield "row_numbers", np.arange(len(levels)) - np.repeat(np.cumsum(counts) - counts, counts), 0.5


def _contradiction(capture: Capture, name: str, at: int, expected: float) -> OnebitError:
    values, decisions = capture.arrays[name], capture.arrays["decisions"]
    cause = "a row is lost or repeated just before it, or the search has other settings"
    if at == 0:
        cause = "the capture starts inside a conversion, or is of another range or search"
    elif at == 1 and (values[1] - values[0]) * decisions[0] < 0:
        cause = "the comparator is inverted: a decision must be 1 where the input is the higher"
    return OnebitError(
        f"{capture.place(name, at)}: the {COLUMNS[name]} is {values[at]:.9g}, but the decisions "
        f"before it lead to {expected:.9g}. Most likely {cause}"
    )


def _check_frames(capture: Capture, ends: Indices) -> None:
    """Each frame must hold whole conversions, and all but the last equally many."""
    frames = capture.arrays["frames"]
    starts = np.flatnonzero(np.diff(frames)) + 1
    sizes = np.diff(np.searchsorted(ends, starts) + 1, prepend=0)
    wrong: Flags = ~np.isin(starts, ends) | (frames[starts] != frames[starts - 1] + 1)
    if (wrong := wrong | (sizes != sizes[:1])).any():
        raise OnebitError(
            f"{capture.place('frames', int(starts[wrong.argmax()]))}: the frame changes where the "
            "search is not due to begin one. Most likely the capture starts inside a conversion, "
            "rows are lost just before, or `resolution` is not the converter's"
        )
