"""Errors that a Gaussian posterior cannot show, each as a variance for every sample.

They add to the predicted error, and never change the estimate.
"""

import numpy as np

from reconstruction.arrays import Vector
from reconstruction.tracking.grid import local_mean
from reconstruction.tracking.sites import runs

_JUMP_ERROR = 3**-0.5  # the rms distance from a jump to a ramp that follows it, per unit of travel
_JUMP_RUN = 6  # decisions; a run this long is as likely to follow a jump as a smooth move
_GAP_REACH = 8.0  # samples from the nearest decision, at which the prior's memory is spent
_ONSET, _ONSET_REACH = 3.0, 2.0  # the share at the first decision, and the samples to fall by e
_MISFIT_REACH = 1.0  # samples, over which the interpolation spreads a misfit
_STILL_REACH = 4.0  # samples, over which a crossing of a level still locates the input


def misfit(times: Vector, misfits: Vector, samples: int) -> Vector:
    """Decisions that the estimate contradicts show an input or a fault outside the model."""
    largest = np.zeros(samples)
    np.maximum.at(largest, np.minimum(np.rint(times), samples - 1).astype(np.int64), misfits)
    return local_mean(largest**2, _MISFIT_REACH)


def lag(times: Vector, levels: Vector, signs: Vector, samples: int) -> Vector:
    """In a long run the posterior takes the smoothest path, but the input may have jumped."""
    lengths, overtime = runs(times, signs)
    starts = np.cumsum(lengths) - lengths
    travels = np.diff(levels[starts], append=levels[-1])
    current = np.maximum(np.searchsorted(times[starts], np.arange(samples), "right") - 1, 0)
    errors = lengths / (lengths + _JUMP_RUN) * overtime * _JUMP_ERROR * travels
    return np.asarray(errors[current] ** 2)


def gap(times: Vector, levels: Vector, samples: int) -> Vector:
    """Far from any decision the prior learns only from itself, and the input may be anywhere."""
    instants = np.arange(samples)
    padded, place = np.r_[-np.inf, times, np.inf], np.searchsorted(times, instants)
    distances = np.minimum(instants - padded[place], padded[place + 1] - instants)
    return np.asarray(np.clip((distances - 1) / _GAP_REACH, 0, 1) ** 2 * levels.var())


def onset(times: Vector, samples: int) -> Vector:
    """As a share of the posterior's: the first samples rest on a filter fitted to later ones."""
    return np.asarray(_ONSET * np.exp(-abs(np.arange(samples) - times[0]) / _ONSET_REACH))


def dead_zone(levels: Vector, estimate: Vector, noise: float) -> Vector:
    """With no noise or movement to carry it across a level, the input is anywhere between two."""
    gaps = np.diff(np.unique(levels))
    uniform = max(gaps.min() if len(gaps) else 1.0, 1.0) ** 2 / 12
    movement = local_mean((estimate - local_mean(estimate, _STILL_REACH)) ** 2, _STILL_REACH)
    return np.asarray(uniform / (1 + (movement + noise**2) / uniform) ** 2)
