"""The first place at which a live end and a log disagree."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.errors import AcquisitionError
from protocol.messages import Compare


class DifferenceError(AcquisitionError):
    """The live end does not do what the log says."""


def check_same(
    request: Compare, what: str, live: NDArray[Any], logged: NDArray[Any], tolerance: float = 0
) -> None:
    """Refuse an answer to `request` that is not the logged one. `what` names one of its values."""
    differs = np.abs(live.astype(float) - logged) > tolerance
    if differs.any():
        member, row = np.argwhere(differs)[0]
        raise DifferenceError(
            f"frame {request.frame + int(request.members[member])}, block {request.block}, "
            f"row {request.offset + row} differs: the {what} is {live[member, row]}, "
            f"and the log has {logged[member, row]}"
        )
