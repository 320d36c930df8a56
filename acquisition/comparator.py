"""The comparator."""

import numpy as np
from numpy.typing import NDArray


def compare(projections: NDArray[np.float64], thresholds: NDArray[np.float64]) -> NDArray[np.int8]:
    """y = sign(A·f − φ), with sign(0) = +1."""
    signs = (projections >= thresholds).view(np.int8)
    signs += signs
    signs -= 1
    return signs
