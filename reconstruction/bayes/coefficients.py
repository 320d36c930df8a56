"""The prior on a frame that follows from the levels of its coefficients x.

In an orthonormal dictionary the posterior is kept in x itself. In any other, f = Sx with S the dual
of D, so that x = Dᵀf is one way to write f. Putting the prior on Dᵀf directly would count each
direction once for every atom near it, and the posterior would collapse.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from reconstruction.arrays import Indices, Matrix, Vector
from reconstruction.bayes import levels, sites
from reconstruction.blas import add_gram
from reconstruction.dictionaries import Dictionary

_WIDEST = 100.0  # a site's variance over the posterior's trace, which keeps S·V·Sᵀ invertible
_OVERSHOOT = 10.0  # once Sm misses the mean by so many standard deviations, every step is careful


@dataclass(frozen=True)
class Basis:
    """Unit atoms in rows, ordered so that neighbours tend to have like levels."""

    atoms: Matrix
    orthonormal: bool
    energy: float  # about the most ‖x‖² that a frame in the unit ball needs


@lru_cache(maxsize=8)
def basis_for(dictionary: Dictionary, shape: tuple[int, ...]) -> Basis:
    """D itself, or its dual and a constant, which takes up the centring of the frames."""
    atoms, gram, n = dictionary.atoms.toarray(), dictionary.gram(), dictionary.size
    atoms = atoms[np.any(atoms != 0, axis=1)]
    if len(shape) == 2 and np.count_nonzero(atoms) > atoms.size / 2:  # waves: by their frequency
        tiles = atoms.reshape(-1, *shape)
        roughness = sum((np.diff(tiles, axis=axis) ** 2).sum(axis=(1, 2)) for axis in (1, 2))
        atoms = atoms[np.argsort(np.round(roughness / (atoms**2).sum(axis=1), 6), kind="stable")]
    orthonormal = len(atoms) == n and np.allclose(gram / gram[0, 0], np.eye(n), 0, 1e-6)
    if not orthonormal:
        atoms = np.linalg.solve(gram, atoms.T).T
        if np.ptp(atoms[0]) > 1e-9 * np.abs(atoms[0]).max():
            atoms = np.vstack([np.ones(n), atoms])
    atoms = np.ascontiguousarray(atoms / np.linalg.norm(atoms, axis=1)[:, None])
    energy = 1.0 if orthonormal else max(1.0, float(np.linalg.inv(atoms.T @ atoms).trace()) / n)
    return Basis(atoms, orthonormal, energy)


class Coefficients:
    """The sites of one frame's coefficients, for a posterior that is kept in them."""

    def __init__(self, basis: Basis, shape: Indices) -> None:
        self._atoms, self._shape = basis.atoms, shape
        self._energy = basis.energy
        self._table = np.zeros((levels.CAVITY_VARIANCE + 1, len(basis.atoms)))
        self._spikes = np.zeros(len(levels.LEVELS))
        self._settled = False  # the decisions outweigh every site, so learning can stop
        self._careful = False  # see `levels.learn`
        self.change = np.inf

    def reset(self, mean: Vector, trace: float) -> None:
        """Forget what was learnt, and spread this much variance evenly around the mean."""
        precision = len(self._atoms) / trace
        self._table[levels.PRECISION], self._table[levels.BACKGROUND] = precision, 1 / precision
        self._table[levels.SHIFT] = precision * self._express(mean)
        self._spikes[:] = 0
        self._settled, self.change = False, np.inf

    def learn(self, mean: Vector, covariance: Matrix, trace: float) -> None:
        """Fit the sites to the posterior."""
        if not self._settled:
            state = (self._table, self._spikes, self._shape, self._energy, self._weakest(trace))
            means, variances = self.marginals(mean, covariance)
            self.change, influence = levels.learn(means, variances, *state, self._careful)
            if influence < 0.01:
                self._settled, self.change = True, 0.0

    def marginals(self, mean: Vector, covariance: Matrix) -> tuple[Vector, Vector]:
        """Each coefficient's mean and variance."""
        return mean, covariance.diagonal().copy()

    def add_to(self, precision: Matrix, pull: Vector, mean: Vector) -> None:
        """Add the prior's precision, and its gradient at the mean."""
        own = self._table[levels.PRECISION]
        np.einsum("ii->i", precision)[:] += own
        pull += self._table[levels.SHIFT] - own * mean

    def _express(self, mean: Vector) -> Vector:
        return mean

    def _weakest(self, trace: float) -> float:
        return 0.0


class RedundantCoefficients(Coefficients):
    """The same for a posterior that is kept in f = Sx, whose prior is N(Sm, C) with C = SVSᵀ."""

    _inverse: Matrix  # C⁻¹

    def learn(self, mean: Vector, covariance: Matrix, trace: float) -> None:
        """Fit the sites to the posterior."""
        if not (self._careful or self._settled):
            miss = mean - (self._table[levels.SHIFT] / self._table[levels.PRECISION]) @ self._atoms
            self._careful = bool(miss @ self._inverse @ miss > _OVERSHOOT**2 * len(mean))
        super().learn(mean, covariance, trace)

    def marginals(self, mean: Vector, covariance: Matrix) -> tuple[Vector, Vector]:
        """x = m + VSᵀC⁻¹(f − Sm), plus a part that f does not show."""
        width = 1 / self._table[levels.PRECISION]
        centre, inverse = width * self._table[levels.SHIFT], self._inverse
        informed = self._atoms @ (inverse - inverse @ covariance @ inverse)
        explained = np.clip(width * np.einsum("ij,ij->i", informed, self._atoms), 1e-7, 0.9999)
        moved = width * (self._atoms @ (inverse @ (mean - centre @ self._atoms)))
        return centre + moved, width * (1 - explained)

    def add_to(self, precision: Matrix, pull: Vector, mean: Vector) -> None:
        """Add the prior's precision, and its gradient at the mean."""
        width, spread = 1 / self._table[levels.PRECISION], np.zeros(precision.shape)
        add_gram(self._atoms, width, spread)
        self._inverse = np.empty_like(spread)
        if not sites.invert(spread, self._inverse):
            self._inverse = np.eye(len(mean)) / width.max()
        precision += self._inverse
        pull += self._inverse @ ((width * self._table[levels.SHIFT]) @ self._atoms - mean)

    def _express(self, mean: Vector) -> Vector:
        if not mean.any():
            return np.zeros(len(self._atoms))
        return np.asarray(np.linalg.lstsq(self._atoms.T, mean)[0], float)

    def _weakest(self, trace: float) -> float:
        return 1 / (_WIDEST * trace)
