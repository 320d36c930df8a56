"""SSR, the single-step recovery, and its fallback for an infeasible stage."""

import numpy as np

from protocol.errors import AcquisitionError
from reconstruction.arrays import Matrix, Signs, Vector
from reconstruction.dictionaries import Dictionary
from reconstruction.solver import working_set
from reconstruction.solver.program import Program, SignWalls


def solve_ssr(
    dictionary: Dictionary,
    matrix: Matrix,
    dither: Vector,
    decisions: Signs,
    radius: float,
    solver: str = "fast",
) -> Vector | None:
    """SSR, step 4 of Algorithm 2: Δ = argmin ‖Dᵀz‖₁ such that y ∘ (Az − τ) ≥ 0 and ‖z‖₂ ≤ ρ.

    A is q×n; τ and y have length q. None means that no z meets the constraints.
    """
    dither = dither / radius
    if solver == "cvxpy":
        from reconstruction.paper import oracle

        step = oracle.ssr(dictionary, matrix, dither, decisions)
    elif np.all(decisions * dither <= 0):
        step = np.zeros(dictionary.size)
    else:
        walls = SignWalls(matrix, dither, decisions)
        step = working_set.solve(Program(dictionary, walls), walls.guess())
    return None if step is None else radius * step


def least_violation(
    dictionary: Dictionary,
    matrix: Matrix,
    dither: Vector,
    decisions: Signs,
    radius: float,
    solver: str = "fast",
) -> Vector:
    """The fallback: Δ = argmin Σ max(0, −y ∘ (Az − τ)) such that ‖z‖₂ ≤ ρ.

    A small multiple of ‖Dᵀz‖₁ settles the directions that the violation leaves free.
    """
    walls = SignWalls(matrix, dither / radius, decisions)
    weight = 0.01 * dictionary.size / dictionary.atoms.shape[0]
    if solver == "cvxpy":
        from reconstruction.paper import oracle

        row_length = walls.entry_rms * np.sqrt(dictionary.size)
        step = oracle.least_violation(
            dictionary, matrix, walls.dither, decisions, weight * row_length
        )
    else:
        program = Program(dictionary, walls, price=1.0, sparsity_weight=weight)
        step = working_set.solve(program, walls.guess())
    if step is None:
        raise AcquisitionError(f"the {solver} solver failed on a stage; try the other `solver`")
    return radius * step
