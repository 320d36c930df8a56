"""A user's own measurement matrix, from an array or a .npy file."""

import os

import numpy as np
from numpy.typing import NDArray

from protocol import limits
from protocol.errors import OnebitError


def own_matrix(given: object) -> NDArray[np.float64] | None:
    """The `matrix` option as a checked array; or None if it names a kind."""
    if isinstance(given, str) and not given.lower().endswith(".npy"):
        return None
    name = "`matrix`"
    try:
        if isinstance(given, str | os.PathLike):
            name = f"the matrix {os.fspath(given)}"
            given = np.lib.format.open_memmap(given, "r")
        array = np.asarray(given)
    except OSError as error:
        raise OnebitError(f"cannot read {name}: {error.strerror}") from None
    except Exception:  # NumPy's reader of headers raises many kinds
        raise OnebitError(f"{name} is not a whole array of numbers") from None
    if array.ndim != 2 or array.dtype.kind not in "iuf" or not array.size:
        raise OnebitError(
            f"{name} must be gaussian, rademacher, or real numbers with a row for each decision "
            f"and a column for each sample, not {array.dtype} of shape {array.shape}"
        )
    limits.check(f"the number of entries in {name}", array.size, 1, limits.MATRIX_ENTRIES)
    matrix = np.array(array, float, order="C")
    if not (finite := np.abs(matrix) <= 1e30).all():
        row, column = np.argwhere(~finite)[0]
        raise OnebitError(f"{name} has {matrix[row, column]} in row {row}, column {column}")
    if not (used := matrix.any(axis=1)).all():
        raise OnebitError(f"row {used.argmin()} of {name} is all zeros, so it measures nothing")
    matrix += 0.0  # which makes −0 into 0, so that equal matrices have equal digests
    return matrix
