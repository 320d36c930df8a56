"""The comparator: ideal, with a `FrontEnd`'s faults, or a user's own."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from acquisition.sensor.front_end import FrontEnd
from protocol.declaration import Declaration
from protocol.errors import OnebitError
from protocol.messages import Compare, Held

Reals = NDArray[np.float64]
Signs = NDArray[np.int8]


def compare(projections: Reals, thresholds: Reals) -> Signs:
    """y = sign(A·f − φ), with sign(0) = +1."""
    signs = (projections >= thresholds).view(np.int8)
    signs += signs
    signs -= 1
    return signs


class Comparator(Protocol):
    """Under projections."""

    def hold(self, frames: Reals, held: Held, window: Reals | None) -> None:
        """These frames are now held. It may change them to what the hold really took."""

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

    def hold(self, frames: Reals, held: Held, window: Reals | None) -> None:
        tell_own(self._own)

    def decide(self, frames: Reals, matrix: Reals, request: Compare) -> Signs:
        projections, thresholds = frames @ matrix.T, self._sensor.applied(request.thresholds)
        if self._own is None:
            return compare(projections, thresholds)
        gain = self._sensor.datasheet.gain
        return ask_own(self._own, gain * projections, gain * thresholds)


def tell_own(front_end: Any) -> None:
    """Call the `hold` of a user's own front end, if it has one."""
    if hasattr(front_end, "hold"):
        _call(front_end, "hold")


def _call(front_end: Any, method: str, *arguments: object) -> Any:
    try:
        return np.asarray(getattr(front_end, method)(*arguments))
    except Exception as error:
        raise OnebitError(f"the front end {type(front_end).__name__} failed: {error!r}") from error


def ask_own(front_end: Any, projections: Reals, thresholds: Reals) -> Signs:
    """The checked decisions of a user's own front end. Both arrays are in volts."""
    name, signs = type(front_end).__name__, _call(front_end, "compare", projections, thresholds)
    if signs.shape != thresholds.shape or signs.dtype.kind not in "if" or np.any(abs(signs) != 1):
        raise OnebitError(
            f"the front end {name} must return ±1 in the shape {thresholds.shape}, "
            f"not {signs.dtype} in the shape {signs.shape}"
        )
    return np.asarray(signs, np.int8)
