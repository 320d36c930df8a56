"""What the declared faults add to the error of each sample of a search."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.estimation.error_budget import changes
from acquisition.faults import Seen, declared
from acquisition.searches import costs
from acquisition.searches.grid import Grid
from acquisition.searches.trace import Trace
from protocol.declaration import Declaration
from protocol.search_settings import SearchSettings

Vector = NDArray[np.float64]
NOISE_KEPT = 0.85  # the share of the noise that reaches the error, as measured on all searches


def fault_errors(
    sensor: Declaration,
    search: SearchSettings,
    values: Vector,
    counts: NDArray[Any],
    frames: Vector,
    lag: Callable[[], Any] = float,
) -> dict[str, Vector]:
    """By cause, for centred estimates that took so many decisions, at these times in frames."""
    datasheet, ones = sensor.datasheet, np.ones(len(values))
    swing = np.abs(datasheet.dac.swing(values)) if datasheet.dac else 0.0
    seen = Seen(
        datasheet=datasheet,
        size=np.abs(values),
        frames=frames,
        decisions=counts,
        swing=swing,
        slope=lambda: (sensor.rate or 0) * changes(values),
        spacing=costs.seconds(datasheet, search)[1],
        lag=lag,
    )
    errors = {"noise": NOISE_KEPT * datasheet.noise * ones}
    for name, row, size in declared(datasheet):
        if part := row.per_sample or row.error or row.shift:
            errors[name] = part(size, seen) * ones
    return {cause: part for cause, part in errors.items() if part.any()}


def refined_errors(trace: Trace, size: float, noise: float) -> tuple[Vector, Vector]:
    """The cell's part and the noise's, for levels of this size.

    After k refining decisions the variance is 1.5·σ²·w, with w = 1.25/(k + 1.25), as measured. The
    cell's own error, whose variance is 0.75·σ², is kept with the weight w.
    """
    weight = 1.25 / (np.asarray(trace.refined) + 1.25)
    return trace.errors * size * weight, noise * np.sqrt(1.5 * weight - 0.75 * weight**2)


def flip_errors(trace: Trace, grid: Grid, flip: float) -> Vector:
    """After a flipped decision, all later ones push the estimate against its threshold.

    So a flip costs that threshold's distance from the sample: e² = flip·Σ (threshold − estimate)².
    """
    owners = np.repeat(np.arange(len(trace.counts)), trace.counts)
    squares = (grid.values(trace.thresholds) - grid.values(trace.centres)[owners]) ** 2
    return np.asarray(np.sqrt(flip * np.bincount(owners, squares, len(trace.counts))))


def settling_errors(trace: Trace, grid: Grid, decisions: NDArray[Any], unsettled: float) -> Vector:
    """The sample may be anywhere between the nearest thresholds that the DAC really reached."""
    asked, firsts = grid.values(trace.thresholds), np.cumsum(trace.counts) - trace.counts
    lags = unsettled * -np.diff(asked, prepend=asked[:1])
    for number in range(1, trace.counts.max()):
        later = firsts[trace.counts > number] + number
        lags[later] += unsettled * lags[later - 1]
    centres, half = grid.values(trace.centres), np.sqrt(3) * trace.errors * grid.size
    owners = np.repeat(np.arange(len(centres)), trace.counts)
    low, high = np.full(len(centres), -np.inf), np.full(len(centres), np.inf)
    np.maximum.at(low, owners, np.where(decisions > 0, asked + lags, -np.inf))
    np.minimum.at(high, owners, np.where(decisions > 0, np.inf, asked + lags))
    low, high = (
        np.where(np.isinf(low), centres - half, low),
        np.where(np.isinf(high), centres + half, high),
    )
    widened = np.maximum((high - low) ** 2 - 4 * half**2, 0) / 12
    return np.asarray(np.sqrt(((low + high) / 2 - centres) ** 2 + widened))
