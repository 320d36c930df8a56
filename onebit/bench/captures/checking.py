"""Hold a capture's other columns against what the search did with its decisions."""

from pathlib import Path

import numpy as np

from acquisition.kinds.choice import read_plan
from acquisition.log.walk import LogWalk
from onebit.bench.captures.capture import Capture
from onebit.bench.captures.tables import COLUMNS
from protocol.errors import OnebitError
from protocol.log_reader import LogReader
from reconstruction.arrays import Indices

_PRINTED = 1e-5  # the relative rounding of a threshold that was printed with six digits


def check_columns(capture: Capture, log: Path, method: object, is_export: bool) -> None:
    """Refuse the first row that contradicts what the decisions in its `log` imply."""
    if capture.spools.keys() == {"decisions"}:
        return
    with LogReader(log) as reader:
        plan, first = read_plan(reader, method, solving=False), 0
        centre, frames = 0 if is_export else plan.header.sensor.centre, _Frames(capture)
        for step in plan.steps(reader, LogWalk(plan.header)):
            if not (implied := step.implied()):
                return
            for name in (name for name in implied if name in capture.spools):
                expected, slack = implied[name]
                given = capture.spools[name].read(first, first + len(expected))
                expected = expected[: len(given)] + centre * (name == "thresholds")
                if (wrong := abs(given - expected) > slack + _PRINTED * abs(given)).any():
                    at = int(wrong.argmax())
                    raise _contradiction(capture, name, first + at, expected[at])
            if "frames" in capture.spools:
                frames.check(first, step.counts)
            first += len(step.decisions)
    if frames.size not in (0, 1, plan.header.sensor.size):
        raise OnebitError(
            f"{capture.path}: each frame holds {frames.size} conversions. Most likely `resolution` "
            f"is not the converter's. If it is, give `frame` {frames.size}"
        )


def _contradiction(capture: Capture, name: str, at: int, expected: float) -> OnebitError:
    values = capture.spools[name].read(max(at - 1, 0), at + 1)
    decisions = capture.spools["decisions"].read(0, 1)
    cause = "a row is lost or repeated just before it, or the search has other settings"
    if at == 0:
        cause = "the capture starts inside a conversion, or is of another range or search"
    elif at == 1 and (values[1] - values[0]) * decisions[0] < 0:
        cause = "the comparator is inverted: a decision must be 1 where the input is the higher"
    return OnebitError(
        f"{capture.place(name, at)}: the {COLUMNS[name]} is {values[-1]:.9g}, but the decisions "
        f"before it lead to {expected:.9g}. Most likely {cause}"
    )


class _Frames:
    """Each frame must hold whole conversions, and all but the last equally many."""

    def __init__(self, capture: Capture) -> None:
        self._capture, self.size = capture, 0  # the conversions in a frame, once that is known
        self._since = 0  # conversions since the last frame began

    def check(self, first: int, counts: Indices) -> None:
        """Of conversions with so many decisions, from the decision `first` on."""
        before, begins = max(first - 1, 0), first + np.cumsum(counts) - counts
        rises = np.diff(self._capture.spools["frames"].read(before, first + int(counts.sum())))
        starts = before + 1 + np.flatnonzero(rises)
        sizes = np.diff(np.searchsorted(begins, starts), prepend=-self._since)
        self.size = self.size or int(sizes[:1].sum())
        self._since += len(counts) - int(sizes.sum())
        wrong = ~np.isin(starts, begins) | (rises[rises != 0] != 1) | (sizes != self.size)
        if wrong.any():
            raise OnebitError(
                f"{self._capture.place('frames', int(starts[wrong.argmax()]))}: the frame changes "
                "where the search is not due to begin one. Most likely the capture starts inside a "
                "conversion, rows are lost just before, or `resolution` is not the converter's"
            )
