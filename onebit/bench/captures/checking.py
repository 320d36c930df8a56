"""Hold a capture's other columns against what the search did with its decisions."""

from pathlib import Path

import numpy as np

from acquisition.kinds.choice import read_plan
from acquisition.log.walk import LogWalk
from onebit.bench.captures.capture import COLUMNS, Capture
from protocol.errors import OnebitError
from protocol.log_reader import LogReader
from reconstruction.arrays import Flags, Indices

_PRINTED = 1e-5  # the relative rounding of a threshold that was printed with six digits


def check_columns(capture: Capture, log: Path, method: object, is_export: bool) -> None:
    """Refuse the first row that contradicts what the decisions in its `log` imply."""
    with LogReader(log) as reader:
        plan, first, counts = read_plan(reader, method, solving=False), 0, []
        centre = 0 if is_export else plan.header.sensor.centre
        for step in plan.steps(reader, LogWalk(plan.header)):
            if not (implied := step.implied()):
                return
            for name in (name for name in implied if name in capture.arrays):
                (expected, slack), given = implied[name], capture.arrays[name][first:]
                given = given[: len(expected)]
                expected = expected[: len(given)] + centre * (name == "thresholds")
                if (wrong := abs(given - expected) > slack + _PRINTED * abs(given)).any():
                    at = int(wrong.argmax())
                    raise _contradiction(capture, name, first + at, expected[at])
            first += len(step.decisions)
            counts.append(step.counts)
    if "frames" in capture.arrays:
        _check_frames(capture, np.cumsum(np.concatenate(counts)))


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
