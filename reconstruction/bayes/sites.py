"""A Gaussian factor, or site, exp(−½τd² + νd) for each decision, where d = a·f − φ. Compiled.

A site is whatever makes the Gaussian posterior match, in mean and variance, the posterior with the
decision's true likelihood in its place. Each is held relative to its own threshold, so no precision
is lost however small the error becomes. That also lets the stored rows be single precision.
"""

import math

import numpy as np

from reconstruction.arrays import Cube, Indices, Matrix, Signs, Singles, Vector
from reconstruction.bayes.inverse import invert, invert_roughly
from reconstruction.blas import add_product, single_gram, single_product
from reconstruction.compiled import dot, inlined, kernel, outer_kernel

# The rows of a table with a column for each site. GAP is d at the anchor, a recent mean. NOISE
# includes what single precision may make of the gap, which matters if f lies on a threshold.
# SIZE is what the row, its threshold and its noise were divided by, to give the row an rms of 1.
SIGN, GAP, NOISE, SIZE, PRECISION, SHIFT = range(6)
# What was predicted of a decision before it was taken in: y·d, the variance of d, and y's chance.
MARGIN, VARIANCE, CHANCE = range(3)
# The sites that are no longer kept are `folded`: a matrix with their precision, and in one more row
# their gradient at the anchor.
_DAMPING = 0.9
_FURTHEST = 2.0  # of the mean; only a frame over range, or a fit gone wrong, comes near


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
    frames: Indices,
    rows: Cube,
    thresholds: Matrix,
    signs: Signs,
    sizes: Vector,
    means: Matrix,
    anchors: Matrix,
    covariances: Cube,
    kept_rows: Singles,
    tables: Cube,
    counts: Indices,
    noises: Vector,
    flip: float,
) -> Cube:
    """Take a few decisions into each of these frames, one by one, and keep their sites.

        μ ← μ + g·Pa,   P ← P − (k/v)·Pa·(Pa)ᵀ,   with v = aᵀPa

    The first four arguments have an entry for each member, `sizes` for each row, and the others
    for each frame of the batch. Returns what was predicted of the decisions.
    """
    members, count, n = rows.shape
    predictions, gains = np.empty((members, CHANCE + 1, count)), np.empty((count, n))
    for member, frame in enumerate(frames):
        mean, anchor, table = means[frame], anchors[frame], tables[frame]
        gains[:] = 0.0
        add_product(rows[member], covariances[frame], gains, 1.0, np.bool_(False))
        for i in range(count):
            row, gain, sign = rows[member, i], gains[i], float(signs[member, i])
            before, site = dot(row, gain), counts[frame] + i
            noise, table[SIZE, site] = noises[frame] / sizes[i], sizes[i]
            for k in range(i):
                earlier = gains[k]
                overlap = dot(earlier, row)
                for j in range(n):
                    gain[j] -= overlap * earlier[j]
            variance = max(dot(row, gain), 1e-12 * before, 1e-60)
            centre, moved = dot(row, mean) - thresholds[member, i], 0.0
            slope, shrink, chance = _tilt(centre, variance, sign, noise, flip)
            weight, kept = math.sqrt(shrink / variance), kept_rows[frame, site]
            for j in range(n):
                moved += row[j] * (mean[j] - anchor[j])
                mean[j] += slope * gain[j]
                gain[j] *= weight
                kept[j] = row[j]
            precision = table[PRECISION, site] = shrink / (variance * (1 - shrink))
            table[SHIFT, site] = slope / (1 - shrink) + precision * centre
            table[SIGN, site], table[GAP, site] = sign, centre - moved
            table[NOISE, site] = noise + 3e-6 * (math.sqrt(before) + abs(centre) + abs(moved))
            predicted = predictions[member, :, i]
            predicted[MARGIN], predicted[VARIANCE] = (
                sign * centre * sizes[i],
                variance * sizes[i] ** 2,
            )
            predicted[CHANCE] = chance
        add_product(gains, gains, covariances[frame], -1.0, np.bool_(True))
        counts[frame] += count
    return predictions


@inlined
def _move_anchor(
    mean: Vector, anchor: Vector, rows: Singles, table: Matrix, folded: Matrix
) -> None:
    n = len(mean)
    step = np.empty(n)
    for i in range(n):
        step[i], anchor[i] = mean[i] - anchor[i], mean[i]
    for i in range(n):
        folded[n, i] -= dot(folded[i], step)
    for i in range(len(rows)):
        moved = 0.0
        for j in range(n):
            moved += rows[i, j] * step[j]
        table[GAP, i] += moved


@outer_kernel
def revise(
    mean: Vector,
    anchor: Vector,
    covariance: Matrix,
    trace: float,
    rows: Singles,
    table: Matrix,
    folded: Matrix,
    flip: float,
) -> int:
    """Move the anchor to the mean, and fit every kept site again given all the others.

    Returns how many decisions the mean then contradicts by more than noise and doubt explain.
    """
    _move_anchor(mean, anchor, rows, table, folded)
    count, n = rows.shape
    scaled, gains = np.empty((n, n), np.float32), np.empty((count, n), np.float32)
    for i in range(n):
        for j in range(n):
            scaled[i, j] = covariance[i, j] / trace
    single_product(rows, scaled, gains)
    contradicted = 0
    for i in range(count):
        marginal, gap = np.float32(0), table[GAP, i]
        for j in range(n):
            marginal += rows[i, j] * gains[i, j]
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


@inlined
def _add_sites(
    which: Indices, rows: Singles, table: Matrix, trace: float, base: Matrix, out: Matrix
) -> None:
    """Set `out` to `base` times these sites: add Σ τaaᵀ, and in the last row Σ (ν − τd)·a."""
    n = rows.shape[1]
    weighted, gram = np.empty((len(which), n), np.float32), np.zeros((n, n), np.float32)
    pull, used = np.zeros(n), 0
    for site in which:
        precision, row = table[PRECISION, site], rows[site]
        slope = table[SHIFT, site] - precision * table[GAP, site]
        for j in range(n):
            pull[j] += slope * row[j]
        if precision * (trace + table[NOISE, site] ** 2) > 1e-3:  # a smaller weight does nothing
            root, own = np.float32(math.sqrt(precision * trace)), weighted[used]
            for j in range(n):
                own[j] = root * row[j]
            used += 1
    single_gram(weighted[:used], gram)
    for i in range(n):
        for j in range(i):
            gram[j, i] = gram[i, j]
    for i in range(n):
        out[n, i] = base[n, i] + pull[i]
        for j in range(n):
            out[i, j] = base[i, j] + gram[i, j] / trace


@kernel
def _furthest(table: Matrix, count: int, keep: int, two_sided: bool) -> Indices:
    """All but `keep` of the sites, in rising order: those that the mean has left furthest behind.

    They change least. If `two_sided`, a decision far on the wrong side is taken to be just wrong.
    """
    margins = np.empty(count)
    for i in range(count):
        margin = table[SIGN, i] * table[GAP, i]
        margins[i] = abs(margin) if two_sided else margin
    # Bisect for a cut with `keep` sites up to it. Ties may leave fewer, and then the first ones go.
    cut, low, high = -np.inf, margins.min(), margins.max()
    for _ in range(50):
        middle, within = (low + high) / 2, 0
        for i in range(count):
            within += margins[i] <= middle
        if within <= keep:
            cut = low = middle
        else:
            high = middle
        if within == keep:
            break
    old, found = np.empty(count - keep, np.int64), 0
    for i in range(count):
        if margins[i] > cut and found < len(old):
            old[found], found = i, found + 1
    return old[:found]


@inlined
def _fold(old: Indices, rows: Singles, table: Matrix, trace: float, folded: Matrix) -> None:
    """Multiply these sites into `folded`. The last sites take their places."""
    _add_sites(old, rows, table, trace, folded, folded)
    for done in range(len(old)):
        hole, last = old[len(old) - 1 - done], len(rows) - 1 - done
        for j in range(rows.shape[1]):
            rows[hole, j] = rows[last, j]
        for j in range(len(table)):
            table[j, hole] = table[j, last]


@outer_kernel
def combine(
    mean: Vector,
    covariance: Matrix,
    trace: float,
    rows: Singles,
    table: Matrix,
    folded: Matrix,
    keep: int,
    two_sided: bool,
    diagonal: Vector,
    dense: Matrix,
    pull: Vector,
    size: int,
) -> float:
    """Fold all but `keep` sites. Then multiply all by a prior with this gradient at the mean.

        P = (Σ τaaᵀ + prior's precision)⁻¹,   μ ← μ + P·(the whole gradient at μ)

    The prior's precision is `diagonal`, plus `dense` in its top left corner. Returns the trace of
    P over the first `size` unknowns.
    """
    n = len(mean)
    whole = np.empty((n + 1, n))
    if len(rows) > keep:
        _fold(_furthest(table, len(rows), keep, two_sided), rows, table, trace, folded)
    _add_sites(np.arange(min(len(rows), keep)), rows, table, trace, folded, whole)
    for i in range(n):
        whole[i, i] += diagonal[i]
        whole[n, i] += pull[i]
    for i in range(len(dense)):
        for j in range(len(dense)):
            whole[i, j] += dense[i, j]
    if (not len(dense) and invert_roughly(whole[:n], covariance)) or invert(whole[:n], covariance):
        for i in range(n):
            mean[i] += dot(covariance[i], whole[n])
    else:
        covariance[:] = 0.0
        for i in range(n):
            covariance[i, i] = trace / n
    shrink = _FURTHEST / max(math.sqrt(dot(mean, mean)), _FURTHEST)
    trace = 1e-40
    for i in range(n):
        mean[i] *= shrink
        trace += covariance[i, i] if i < size else 0.0
    return trace
