"""The projection onto the effectively sparse signals."""

import numpy as np

from reconstruction.arrays import Vector
from reconstruction.dictionaries import Dictionary
from reconstruction.solver import working_set
from reconstruction.solver.program import Program, SignWalls


def project(dictionary: Dictionary, point: Vector, bound: float) -> Vector:
    """Step 6 of Algorithm 2: argmin ‖z − p‖₂ such that ‖Dᵀz‖₁ ≤ bound.

    The answer minimises ½‖z − p‖² + κ‖Dᵀz‖₁ for the κ at which it meets the bound. Its ℓ₁ norm
    falls piecewise linearly with κ, so a root finder needs few solves.
    """
    if np.abs(dictionary.atoms @ point).sum() <= bound:
        return point
    from scipy.optimize import brentq  # slow to import, and seldom needed

    scale = 2 * float(np.linalg.norm(point))  # keeps the solver's ball out of the way
    unit = point / scale
    no_walls = SignWalls(np.zeros((0, len(point))), np.zeros(0), np.zeros(0, np.int8))

    def shrink(weight: float) -> Vector:
        if weight == 0:
            return unit
        curvature = 1 / weight
        program = Program(
            dictionary, no_walls, price=1.0, curvature=curvature, linear=-curvature * unit
        )
        solution = working_set.solve(program, unit)
        return unit if solution is None else solution

    def excess(weight: float) -> float:
        return float(np.abs(dictionary.atoms @ shrink(weight)).sum() * scale / bound - 1)

    low, high = 0.0, 1e-3
    while excess(high) > 0 and high < 1e12:
        low, high = high, 8 * high
    weight = brentq(excess, low, high, xtol=1e-14, rtol=1e-10) if high < 1e12 else high
    return scale * shrink(float(weight))
