"""What would explain a live sensor's decisions: an offset and noise, or a stuck bit of its DAC.

A decision with the margin m is +1 with the chance Φ((m + offset)/noise). That is fitted to the live
decisions, and fitted again with each bit of the DAC taken as stuck. The margins come from the log's
estimate, so the noise that is found includes that estimate's error.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import ndtr

from protocol.declaration import Datasheet

Vector = NDArray[np.float64]
_OUTLIERS = 1e-3  # the chance of a decision that nothing explains, so that a few do not steer a fit
_CONVINCING = 50.0  # log odds for a stuck bit
_FITTED = 20_000  # decisions


@dataclass(frozen=True)
class Diagnosis:
    """In volts."""

    offset: float  # at the comparator's input, beyond what the logged sensor had
    noise: float
    stuck_bit: tuple[int, int] | None  # which bit of the DAC, from 0, and the value that it keeps
    by_margin: list[tuple[float, int, float]]  # for each band: its top, count, share differing


def diagnose(kept: list[tuple[NDArray[Any], ...]], datasheet: Datasheet) -> Diagnosis:
    """From `Checker.kept`."""
    margins, codes, live, logged = (np.concatenate(parts) for parts in zip(*kept, strict=True))
    by_margin = _by_margin(np.abs(margins), live != logged)
    every = -(-len(margins) // _FITTED)
    margins, codes, live, logged = (x[::every] for x in (margins, codes, live, logged))
    (best, offset, noise), stuck = _fit(margins, live), None
    if (dac := datasheet.dac) and (live != logged).any():
        plain, codes = best, codes.astype(np.int64)
        for bit in range(dac.bits):
            weight = datasheet.gain * dac.step * 2**bit
            cost, at_0, spread = _fit(margins + weight * (codes >> bit & 1), live)
            if cost < min(best, plain - _CONVINCING):
                # Stuck at 1 differs from stuck at 0 only by an offset, so take the smaller offset.
                value = int(abs(at_0 + weight) < abs(at_0))
                best, offset, noise, stuck = cost, at_0 + value * weight, spread, (bit, value)
    return Diagnosis(offset - _fit(margins, logged)[1], noise, stuck, by_margin)


def _fit(margins: Vector, decisions: NDArray[np.int8]) -> tuple[float, float, float]:
    """The least negative log likelihood, and the offset and noise that give it."""
    # The split with the fewest wrong decisions is the start, and those that are left give a scale.
    order = np.argsort(margins)
    ordered = margins[order]
    wrong = np.append(0, np.cumsum(decisions[order], dtype=int))
    split = int(np.median(np.flatnonzero(wrong == wrong.min())))
    around = ordered[max(split - 1, 0) : split + 1]
    start = -float(around.mean())
    misses = np.abs(margins + start)[(margins + start) * decisions < 0]
    if not len(misses):
        return -len(margins) * float(np.log(1 - _OUTLIERS)), start, 0.0
    scale = float(np.median(misses)) or float(misses.max())

    def cost(point: Vector) -> float:
        chance = ndtr(decisions * (margins + start + scale * point[0]) / (scale * np.exp(point[1])))
        return -float(np.log(_OUTLIERS + (1 - 2 * _OUTLIERS) * chance).sum())

    found = minimize(cost, [0, 0.5], method="L-BFGS-B", bounds=[(-30, 30), (-8, 8)])
    return found.fun, start + scale * float(found.x[0]), scale * float(np.exp(found.x[1]))


def _by_margin(sizes: Vector, differs: NDArray[np.bool_]) -> list[tuple[float, int, float]]:
    """In bands of half a decade, from the smallest tenth to just beyond the last difference."""
    bands = np.ceil(2 * np.log10(np.maximum(sizes, max(np.quantile(sizes, 0.1), 1e-300))))
    bands = np.minimum(bands, bands[differs].max(initial=bands.min()) + 1)
    groups = (bands == band for band in np.unique(bands))
    return [(float(sizes[own].max()), int(own.sum()), float(differs[own].mean())) for own in groups]
