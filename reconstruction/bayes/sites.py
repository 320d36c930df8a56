"""A Gaussian factor, or site, exp(−½τd² + νd) for each decision, where d = a·f − φ. Compiled.

A site is whatever makes the Gaussian posterior match, in mean and variance, the posterior with the
decision's true likelihood in its place. Each is held relative to its own threshold, so no precision
is lost however small the error becomes. That also lets the stored rows be single precision.
"""

import math

import numpy as np

from reconstruction.arrays import Matrix, Signs, Singles, Vector
from reconstruction.blas import add_product, cholesky, cholesky_inverse, single_gram, single_product
from reconstruction.compiled import dot, kernel, outer_kernel

# The rows of a table with a column for each site. GAP is d at the anchor, a recent mean. NOISE
# includes what single precision may make of the gap, which matters if f lies on a threshold.
# MARGIN and VARIANCE are y·d and its variance as they were predicted before the decision.
SIGN, GAP, NOISE, MARGIN, VARIANCE, PRECISION, SHIFT = range(7)
# Evidence that the posterior is too narrow: the correlation that a chase shows, and how often a
# decision that was all but certain then goes the other way.
_DRIFT, _UPSETS = 0.4, 0.3
_DAMPING = 0.9


@kernel
def _tilt(
    centre: float, variance: float, sign: float, noise: float, flip: float
) -> tuple[float, float, float]:
    """What a decision y does to d ~ N(c, v), with noise σ and flip rate ε.

        s² = v + σ²,   z = y·c/s,   λ = (1 − 2ε)·pdf(z) / (ε + (1 − 2ε)·cdf(z))

    Returns g and k, with new mean c + v·g and new variance v·(1 − k), and the chance that y had.
    """
    total = variance + noise * noise
    z = sign * centre / math.sqrt(total)
    chance = flip + (1 - 2 * flip) * 0.5 * math.erfc(-z / math.sqrt(2))
    if chance > 1e-100:
        ratio = (1 - 2 * flip) * math.exp(-0.5 * z * z) / (math.sqrt(2 * math.pi) * chance)
    else:
        ratio = -z - 1 / z
    shrink = min(max(ratio * (ratio + z), 0.0), 0.99) * variance / total
    return sign * ratio / math.sqrt(total), shrink, chance


@outer_kernel
def absorb(
    points: Matrix,
    covariance: Matrix,
    rows: Matrix,
    thresholds: Vector,
    signs: Signs,
    kept_rows: Singles,
    table: Matrix,
    first: int,
    noise: float,
    flip: float,
    doubt: float,
) -> tuple[float, int, float]:
    """Take in a few decisions one by one, and keep their sites from column `first` on.

    `points` holds the mean, the anchor, and a trailing average of the mean. If the model is right,
    decisions are uncorrelated with the direction in which the mean has been moving, and the
    ones certain but for `doubt` come true.
    Returns the log odds that they give against it, how many were certain,
    and the new trace of the covariance.
    """
    count, n = rows.shape
    mean, anchor, trail = points[0], points[1], points[2]
    gains, heading = np.zeros((count, n)), np.empty(n)
    add_product(rows, covariance, gains, 1.0, np.bool_(False))
    for j in range(n):
        heading[j] = mean[j] - trail[j]
        trail[j] += heading[j] * min(1.0, 2 * count / n)
    length = math.sqrt(dot(heading, heading)) + 1e-150
    odds, certain, upsets = 0.0, 0, flip + _UPSETS * (1 - 2 * flip)
    for i in range(count):
        row, gain = rows[i], gains[i]
        before = dot(row, gain)
        for k in range(i):
            overlap = dot(gains[k], row)
            for j in range(n):
                gain[j] -= overlap * gains[k, j]
        variance = max(dot(row, gain), 1e-12 * before, 1e-60)
        centre, moved = dot(row, mean) - thresholds[i], 0.0
        slope, shrink, chance = _tilt(centre, variance, float(signs[i]), noise, flip)
        weight = math.sqrt(shrink / variance)
        for j in range(n):
            moved += row[j] * (mean[j] - anchor[j])
            mean[j] += slope * gain[j]
            gain[j] *= weight
            kept_rows[first + i, j] = row[j]
        precision = shrink / (variance * (1 - shrink))
        table[SIGN, first + i], table[GAP, first + i] = signs[i], centre - moved
        table[NOISE, first + i] = noise + 3e-6 * (math.sqrt(before) + abs(centre) + abs(moved))
        table[MARGIN, first + i], table[VARIANCE, first + i] = signs[i] * centre, variance
        table[PRECISION, first + i] = precision
        table[SHIFT, first + i] = slope / (1 - shrink) + precision * centre
        surprise = 2 * (1 - chance) * signs[i] * dot(row, heading) / length
        if chance < doubt + flip:
            odds, certain = odds + math.log(upsets / max(chance, 0.002)), certain + 1
        elif chance > 1 - doubt - flip:
            odds, certain = odds + math.log((1 - upsets) / chance), certain + 1
        else:
            odds += _DRIFT * surprise - 0.5 * (_DRIFT * surprise) ** 2
    add_product(gains, gains, covariance, -1.0, np.bool_(True))
    trace = 0.0
    for j in range(n):
        trace += covariance[j, j]
    return odds, certain, trace


@outer_kernel
def revise(
    step: Vector,
    covariance: Matrix,
    trace: float,
    rows: Singles,
    table: Matrix,
    flip: float,
) -> int:
    """Move the anchor by `step` to the mean, and fit every site again given all the others.

    Returns how many decisions the mean contradicts by more than noise and doubt explain.
    """
    count, n = rows.shape
    scaled, gains = np.empty((n, n), np.float32), np.empty((count, n), np.float32)
    for i in range(n):
        for j in range(n):
            scaled[i, j] = covariance[i, j] / trace
    single_product(rows, scaled, gains)
    contradicted = 0
    for i in range(count):
        marginal, moved = np.float32(0), 0.0
        for j in range(n):
            marginal += rows[i, j] * gains[i, j]
            moved += rows[i, j] * step[j]
        gap = table[GAP, i] = table[GAP, i] + moved
        sign, old, shift = table[SIGN, i], table[PRECISION, i], table[SHIFT, i]
        noise = table[NOISE, i]
        variance = max(float(marginal), 1e-6) * trace
        contradicted += sign * gap < -2.5 * noise - 0.5 * math.sqrt(variance)
        variance /= max(1 - variance * old, 1e-3)  # without this site
        centre = gap + variance * (old * gap - shift)
        slope, shrink, _ = _tilt(centre, variance, sign, noise, flip)
        precision = shrink / (variance * (1 - shrink))
        table[PRECISION, i] += _DAMPING * (precision - old)
        table[SHIFT, i] += _DAMPING * (slope / (1 - shrink) + precision * centre - shift)
    return contradicted


@outer_kernel
def accumulate(rows: Singles, table: Matrix, trace: float, precision: Matrix, pull: Vector) -> None:
    """Add Σ τaaᵀ to the lower triangle of `precision`, and the gradient at the anchor to `pull`."""
    count, n = rows.shape
    weighted, gram = np.empty((count, n), np.float32), np.empty((n, n), np.float32)
    for i in range(count):
        # Denormal numbers would slow the product down, and a weight this small does nothing.
        root = np.float32(math.sqrt(max(table[PRECISION, i] * trace, 1e-20)))
        slope = table[SHIFT, i] - table[PRECISION, i] * table[GAP, i]
        for j in range(n):
            weighted[i, j] = root * rows[i, j]
            pull[j] += slope * rows[i, j]
    single_gram(weighted, gram)
    for i in range(n):
        for j in range(i + 1):
            precision[i, j] += gram[i, j] / trace


@kernel
def invert(lower: Matrix, out: Matrix) -> bool:
    """Set `out` to the inverse of a symmetric matrix, nudged if rounding has made it indefinite."""
    n = len(lower)
    for nudge in (1e-14, 1e-7, 1e-5, 1e-3):
        for i in range(n):
            for j in range(i + 1):
                out[i, j] = lower[i, j]
            out[i, i] *= 1 + nudge
        if cholesky(out):
            cholesky_inverse(out)
            return True
    return False


@outer_kernel
def lean(lower: Matrix, step: Vector, pull: Vector) -> None:
    """Carry the gradient of a Gaussian factor with this precision along a step."""
    for i in range(len(step)):
        total = lower[i, i] * step[i]
        for j in range(i):
            total += lower[i, j] * step[j]
            pull[j] -= lower[i, j] * step[i]
        pull[i] -= total
