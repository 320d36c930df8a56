"""The one convex program behind SSR, its fallback, the projection and the `lp` baseline:

    minimise  cᵀz + ½γ‖z‖² + κ·‖Dᵀz‖₁ + price·Σ max(0, Gz − b)   such that ‖z‖₂ ≤ 1.

At a high enough price the walls Gz ≤ b are hard constraints.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from reconstruction.arrays import Indices, Matrix, Signs, Vector
from reconstruction.blas import multiply
from reconstruction.compiled import kernel
from reconstruction.dictionaries import Dictionary
from reconstruction.solver.interior_point import HARD


class Walls(Protocol):
    """Half-spaces Gz ≤ b, with rows of about unit length. G is never formed whole."""

    def excess(self, z: Vector) -> Vector:
        """Gz − b."""

    def select(self, chosen: Indices) -> tuple[Matrix, Vector]:
        """Some rows of G and b."""


@dataclass(frozen=True)
class SignWalls:
    """y ∘ (Az − τ) ≥ 0."""

    matrix: Matrix
    dither: Vector
    decisions: Signs

    @cached_property
    def entry_rms(self) -> float:
        """The size of A's entries, judged from its first rows."""
        sample = self.matrix[:64]
        return float(np.linalg.norm(sample) / np.sqrt(max(1, sample.size))) or 1.0

    @cached_property
    def factors(self) -> Vector:
        """What each row of A is multiplied by to give its row of G."""
        return np.asarray(self.decisions / (-self.entry_rms * np.sqrt(self.matrix.shape[1])))

    def excess(self, z: Vector) -> Vector:
        """Gz − b."""
        return self.factors * (self.matrix @ z - self.dither)

    def select(self, chosen: Indices) -> tuple[Matrix, Vector]:
        """Some rows of G and b."""
        rows, factors = self.matrix[chosen], self.factors[chosen]
        rows *= factors[:, None]
        return rows, factors * self.dither[chosen]

    def guess(self) -> Vector:
        """A cheap point near the feasible set, by perceptron steps.

        With dither of the size of the ball, about a share ‖z − z*‖/π of the decisions disagree
        with z, and their rows add up to a vector along z* − z. So the steps shrink by themselves.
        """
        count, n = self.matrix.shape
        z = np.zeros(n)
        if count >= 4 * n:
            steps = int(2.5 * np.log2(count / n))
            # One type for each argument, or Numba would compile the kernel again for each other.
            matrix = np.ascontiguousarray(self.matrix).view()
            matrix.flags.writeable = False
            dither, decisions = np.array(self.dither), np.array(self.decisions, np.int8)
            _perceptron(matrix, dither, decisions, 1 / self.entry_rms, steps, z)
        return z


@kernel
def _perceptron(
    matrix: Matrix, dither: Vector, decisions: Signs, scale: float, steps: int, z: Vector
) -> None:
    projections = np.empty(len(matrix))
    for step in range(steps):
        multiply(matrix, z, projections, np.bool_(False))
        rate = (2.5 if step < 3 else 2.0) * scale / len(matrix)
        for i in range(len(matrix)):
            if decisions[i] * (projections[i] - dither[i]) < 0:
                for j in range(len(z)):
                    z[j] += rate * decisions[i] * matrix[i, j]


@dataclass(frozen=True)
class Program:
    """The program's data. D is scaled to atoms of about unit length before κ applies."""

    dictionary: Dictionary
    walls: Walls
    pinned: int = 0  # so many of the last walls bind however far they seem, so none is left out
    price: float = HARD
    sparsity_weight: float = 1.0  # κ
    curvature: float = 0.0  # γ
    linear: Vector | None = None  # c
