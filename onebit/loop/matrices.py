"""`measurement_matrix`: the A that both ends generate."""

import numpy as np
from numpy.typing import NDArray

from acquisition.options import number
from protocol import limits
from protocol.errors import OnebitError
from protocol.matrix import KINDS, MeasurementMatrix


def measurement_matrix(
    rows: int, frame: int, *, matrix: str = "gaussian", seed: int = 0
) -> NDArray[np.float64]:
    """The first rows of A, as a sensor with these options uses them for every frame.

    Parameters
    ----------
    rows : int
        How many: one for each decision on a frame.
    frame : int
        n, the samples in a frame or the pixels in a tile.
    matrix : str
        "gaussian", or "rademacher" for ±1.
    seed : int

    Returns
    -------
    array, rows × frame

    Examples
    --------
    >>> onebit.measurement_matrix(1, 8, matrix="rademacher")
    array([[-1., -1.,  1.,  1., -1., -1.,  1., -1.]])
    """
    if not isinstance(matrix, str) or matrix not in KINDS:
        raise OnebitError(f"unknown matrix {matrix!r}. Known: {', '.join(KINDS)}")
    frame = number("frame", frame, int, 1, limits.FRAME_SAMPLES)
    rows = number("rows", rows, int, 1, limits.BLOCK_ENTRIES // frame)
    seed = number("seed", seed, int, 0, 2**64 - 1)
    return MeasurementMatrix(matrix, seed, frame).rows(0, rows).copy()
