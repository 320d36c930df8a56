"""The comparator: ideal, with a `FrontEnd`'s faults, or a user's own."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from acquisition.sensor.front_end import FrontEnd
from protocol.declaration import Declaration
from protocol.errors import OnebitError
from protocol.messages import Compare

Reals = NDArray[np.float64]
Signs = NDArray[np.int8]


def compare(projections: Reals, thresholds: Reals) -> Signs:
    """y = sign(A·f − φ), with sign(0) = +1."""
    signs = (projections >= thresholds).view(np.int8)
    signs += signs
    signs -= 1
    return signs


class Comparator(Protocol):
    """Answers one request."""

    def decide(self, frames: Reals, matrix: Reals, request: Compare) -> Signs:
        """For the members' frames (k×n) and the request's rows of A."""


def comparator_for(front_end: object, sensor: Declaration) -> Comparator:
    """The comparator that a `front_end` option stands for."""
    if isinstance(front_end, FrontEnd):
        from acquisition.sensor.faulty_comparator import FaultyComparator  # needs Numba

        return FaultyComparator(front_end, sensor)
    return _PlainComparator(front_end, sensor)


class _PlainComparator:
    def __init__(self, own: Any, sensor: Declaration) -> None:
        self._own, self._sensor = own, sensor

    def decide(self, frames: Reals, matrix: Reals, request: Compare) -> Signs:
        projections, thresholds = frames @ matrix.T, self._sensor.applied(request.thresholds)
        if self._own is None:
            return compare(projections, thresholds)
        gain = self._sensor.datasheet.gain
        return ask_own(self._own, gain * projections, gain * thresholds)


def ask_own(front_end: Any, projections: Reals, thresholds: Reals) -> Signs:
    """The checked decisions of a user's own front end. Both arrays are in volts."""
    name = type(front_end).__name__
    try:
        signs = np.asarray(front_end.compare(projections, thresholds))
    except Exception as error:
        raise OnebitError(f"the front end {name} failed: {error!r}") from error
    if signs.shape != thresholds.shape or signs.dtype.kind not in "if" or np.any(abs(signs) != 1):
        raise OnebitError(
            f"the front end {name} must return ±1 in the shape {thresholds.shape}, "
            f"not {signs.dtype} in the shape {signs.shape}"
        )
    return signs.astype(np.int8)
