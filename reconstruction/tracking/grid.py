"""The unknowns: the input at two points per sample.

Cell n is the time from n/2 to (n + 1)/2, which lies in the middle of patch n. Within it the input
is a windowed sinc of the patch x, written as a polynomial in the phase u, from −½ to ½:

    input(u) = Σₖ uᵏ·TAPS[k]·x        input(u)² = Σₖ uᵏ·xᵀ·FORMS[k]·x

This is Farrow's structure. A decision then costs a few powers of u, whatever its time.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from reconstruction.arrays import Matrix, Vector
from reconstruction.compiled import outer_kernel
from reconstruction.tracking.band import WIDTH, pack

DENSITY = 2  # points per sample
LEAD = WIDTH // 2 - 1  # points before time 0
TERMS = 6  # of the polynomial. With the window below, it errs by 10⁻⁵ at half the sample rate
POWERS = 2 * TERMS - 1  # of its square
_KAISER_BETA = 12.0  # the largest whose main lobe lies between the band and its first image


def _taps() -> Matrix:
    phases = -np.cos(np.linspace(0, np.pi, TERMS)) / 2  # Chebyshev's nodes, with both ends
    distance = np.arange(WIDTH) - (LEAD + 0.5) - phases[:, None]
    taps = np.sinc(distance) * np.i0(_KAISER_BETA * np.sqrt(1 - (2 * distance / WIDTH) ** 2))
    taps /= taps.sum(axis=1, keepdims=True)
    return np.linalg.solve(np.vander(phases, increasing=True), taps).astype(np.float64)


def _forms() -> Matrix:
    squares = np.zeros((POWERS, WIDTH, WIDTH))
    for j, k in np.ndindex(TERMS, TERMS):
        squares[j + k] += np.outer(TAPS[j], TAPS[k])
    return pack(squares)


TAPS = _taps()
FORMS = _forms()


def patches(points: Vector, cells: int) -> Matrix:
    """A row for each cell, with the points that it depends on."""
    return sliding_window_view(points, WIDTH)[:cells].copy()


@outer_kernel
def local_mean(values: Vector, reach: float) -> Vector:
    """The mean about each value, with weights that fall by e over `reach` places."""
    decay, count = math.exp(-1 / reach), len(values)
    means, weights = np.empty(count), np.empty(count)
    total = weight = 0.0
    for i in range(count):
        total, weight = decay * total + values[i], decay * weight + 1
        means[i], weights[i] = total, weight
    total = weight = 0.0
    for i in range(count - 1, -1, -1):
        means[i] = (means[i] + total) / (weights[i] + weight)
        total, weight = decay * (total + values[i]), decay * (weight + 1)
    return means
