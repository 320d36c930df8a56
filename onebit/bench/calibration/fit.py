"""Fit a front end to its decisions on known frames, by maximum likelihood.

Each decision is y = sign(m + xᵀθ + noise), where m = a·f − φ is known. This is probit regression:
Fisher scoring finds θ at a given noise σ, and σ then falls in steps, to where the decisions put it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from reconstruction.arrays import Matrix, Vector

_LEAST_FLIP = 1e-4  # so that no stray decision can drag the fit
_NEAR_PER_UNKNOWN = 8  # with fewer decisions near their thresholds, a smaller σ would overfit
_FALSE_ALARM = 1e-6
_FALL, _MOST_ROUNDS = 2.5, 80


@dataclass(frozen=True)
class Decisions:
    """Decisions with what they were taken on, in volts about the centre of the range."""

    taps: Matrix  # aⱼ·fⱼ, a row for each decision
    thresholds: Vector  # nominal
    signs: Vector
    before: Vector  # the decision before
    rows: Vector  # the decisions since the frame was held
    swing: Vector | None  # of the DAC, if there is one,
    bits: Matrix  # and the bits of its code


@dataclass(frozen=True)
class Fit:
    """θ is each tap's error, the offset, the hysteresis, the hold's rate of decay and the bow."""

    values: Vector
    covariance: Matrix  # a figure that the decisions cannot show has a value and a variance of 0
    noise: float
    resolved: bool  # if not, the noise is smaller than this
    follows_bits: bool  # what is left is not noise: it depends on the DAC's bits


def fit(data: Decisions, flip: float) -> Fit:
    """`flip` is the declared chance of an inverted decision."""
    flip, n = max(flip, _LEAST_FLIP), data.taps.shape[1]
    margins = data.taps.sum(axis=1) - data.thresholds
    scale = float(np.sqrt(np.mean(data.thresholds**2))) or 1.0
    values, noise, resolved = np.zeros(n + 4), float(np.std(margins)) or scale, True
    for _ in range(_MOST_ROUNDS):
        for _ in range(3):
            gaps, columns = _linearised(data, values)
            information, gradient = _score(columns, data.signs, gaps, noise, flip)
            covariance = _inverse(information)
            values = values + covariance @ gradient
        signed = data.signs * _linearised(data, values)[0]
        best = _likeliest_noise(signed, flip, noise / _FALL, noise * _FALL)
        near = int(np.count_nonzero(np.abs(signed) < best))
        resolved = best > noise or (near > _NEAR_PER_UNKNOWN * len(values) and best > 1e-9 * scale)
        if not resolved or abs(best / noise - 1) < 0.01:
            break
        noise = best
    return Fit(values, covariance, noise, bool(resolved), _follows_bits(data, values, noise, flip))


def _follows_bits(data: Decisions, values: Vector, noise: float, flip: float) -> bool:
    """Rao's score test, for whether a weight for each bit would explain the decisions better."""
    gaps, columns = _linearised(data, values)
    wider = np.column_stack([columns, data.bits])
    information, gradient = _score(wider, data.signs, gaps, noise, flip)
    chance = special.chdtrc(wider.shape[1], gradient @ _inverse(information) @ gradient)
    return bool(data.bits.size and chance < _FALSE_ALARM)


def _linearised(data: Decisions, values: Vector) -> tuple[Vector, Matrix]:
    """What the comparator sees, and its derivative by each unknown."""
    n, (offset, hysteresis, rate, bow) = data.taps.shape[1], values[-4:]
    kept = np.exp((-rate * data.rows).clip(-30, 30))
    columns = np.empty((len(kept), n + 4))
    np.multiply(data.taps, kept[:, None], out=columns[:, :n])
    inputs = columns[:, :n] @ (1 + values[:n])
    columns[:, n], columns[:, n + 2] = 1.0, -data.rows * inputs
    columns[:, n + 1] = data.before / 2 if np.ptp(data.before) else 0.0
    columns[:, n + 3] = 0.0 if data.swing is None else data.swing**2 - 1
    faults = offset + hysteresis * columns[:, n + 1] + bow * columns[:, n + 3]
    return inputs - data.thresholds + faults, columns


def _score(
    columns: Matrix, signs: Vector, gaps: Vector, noise: float, flip: float
) -> tuple[Matrix, Vector]:
    """Fisher's information and the gradient, which only decisions near a threshold add to."""
    near = np.abs(gaps) < 6 * noise
    z, columns = gaps[near] / noise, columns[near] / noise
    up = flip + (1 - 2 * flip) * special.ndtr(z)
    slope = (1 - 2 * flip) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    weights = slope / (up * (1 - up))
    return (columns.T * weights * slope) @ columns, (weights * ((signs[near] > 0) - up)) @ columns


def _inverse(information: Matrix) -> Matrix:
    sizes = np.sqrt(information.diagonal())
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    outer = np.outer(scales, scales)
    return np.asarray(np.linalg.inv(information * outer + 1e-10 * np.eye(len(sizes))) * outer)


def _likeliest_noise(signed: Vector, flip: float, low: float, high: float) -> float:
    def misfit(log_noise: float) -> float:
        return -float(
            np.log(flip + (1 - 2 * flip) * special.ndtr(signed / np.exp(log_noise))).sum()
        )

    bounds = np.log([low, high])
    found = optimize.minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-3})
    return float(np.exp(found.x))
