"""The inverse of a small positive definite matrix. Compiled."""

import numpy as np

from reconstruction.arrays import Matrix
from reconstruction.blas import Floats, add_product
from reconstruction.compiled import kernel

_PANEL = 16  # rows that are eliminated at once
_WELL_CONDITIONED = 1e3  # the largest Hᵢᵢ·(H⁻¹)ᵢᵢ for single precision


@kernel
def invert_roughly(matrix: Matrix, out: Matrix) -> bool:
    """`invert` to three digits, in half the time. False if single precision cannot do that."""
    n = len(matrix)
    scales, single = np.empty(n), np.empty((n, n), np.float32)
    for i in range(n):
        scales[i] = 1 / np.sqrt(matrix[i, i])
    for i in range(n):
        for j in range(n):
            single[i, j] = -scales[i] * scales[j] * matrix[i, j]
    if not _sweep(single):
        return False
    for i in range(n):
        if not single[i, i] < _WELL_CONDITIONED:
            return False
        for j in range(n):
            out[i, j] = scales[i] * scales[j] * single[i, j]
    return True


@kernel
def invert(matrix: Matrix, out: Matrix) -> bool:
    """Set `out` to the inverse of a symmetric matrix, nudged if rounding has made it indefinite."""
    n = len(matrix)
    for nudge in (1e-14, 1e-7, 1e-5, 1e-3):
        for i in range(n):
            for j in range(n):
                out[i, j] = -matrix[i, j]
            out[i, i] *= 1 + nudge
        if _sweep(out):
            return True
    return False


@kernel
def _sweep(matrix: Floats) -> bool:
    """Replace −H by H⁻¹, or return False if H is not positive definite.

    This is Cholesky's inverse as the sweep operator, a panel at a time. Nearly all of its work is
    one product for each panel, so for n near 100 it is several times faster than LAPACK's.
    """
    n = len(matrix)
    for first in range(0, n, _PANEL):
        size = min(_PANEL, n - first)
        panel, pivots = np.empty((size, n), matrix.dtype), np.empty((size, size), matrix.dtype)
        for i in range(size):
            row, source = panel[i], matrix[first + i]
            for j in range(n):
                row[j], source[j] = -source[j], 0.0
            for j in range(size):
                pivots[i, j], row[first + j] = row[first + j], -1.0 if i == j else 0.0
            for k in range(i):
                factor, earlier = pivots[k, i], panel[k]
                for j in range(n):
                    row[j] -= factor * earlier[j]
                for j in range(size):
                    pivots[i, j] -= factor * pivots[k, j]
            if not pivots[i, i] > 0:
                return False
            scale = 1 / np.sqrt(pivots[i, i])
            for j in range(n):
                row[j] *= scale
            for j in range(size):
                pivots[i, j] *= scale
        for i in range(n):
            for j in range(size):
                matrix[i, first + j] = 0.0
        add_product(panel, panel, matrix, 1.0, np.bool_(True))
    return True
