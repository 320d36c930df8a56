"""Where a search's levels lie: on the DAC's codes, or evenly over the input range."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.declaration import Declaration, weighed
from protocol.errors import OnebitError
from protocol.search_settings import FINEST_BITS, SearchSettings

_ROUNDING = 1e-6  # of a code: a range that ends this near one ends on it


def levels_for(sensor: Declaration) -> tuple[int, int, int]:
    """The span, the first code and the stride: the fewest DAC codes that cover the input range."""
    dac, half = sensor.datasheet.dac, sensor.radius(1)
    if dac is None:
        return 2**FINEST_BITS, 0, 1
    if dac.weights:  # a level is a pattern of bits
        return 2**dac.bits, 0, 1
    first = max(0, math.floor((-half - dac.low) / dac.step + _ROUNDING))
    codes = min(2**dac.bits, math.ceil((half - dac.low) / dac.step - _ROUNDING)) - first
    if codes < 2:
        raise OnebitError("the input range spans under two of the DAC's codes: set `gain` to fit")
    stride = -(-codes // 2**FINEST_BITS)
    return -(-codes // stride), first, stride


@dataclass(frozen=True)
class Grid:
    """Level L is the threshold origin + L·size, for the centred sample."""

    origin: float
    size: float
    search: SearchSettings

    @staticmethod
    def of(
        sensor: Declaration, search: SearchSettings, weights: Sequence[float] | None = None
    ) -> "Grid":
        """From what the sensor declares under a search, or with measured `weights` instead."""
        dac, half = sensor.datasheet.dac, sensor.radius(1)
        if weights := weights or (dac.weights if dac else None):
            # With no DAC, the bits are those of the cell's number.
            low, step = (dac.low, dac.step) if dac else (-half, 2 * half / search.cells)
            first, per_level = (search.first_code, search.stride) if dac else (0, 1 / search.step)
            untried = min(math.ceil(per_level * search.step).bit_length(), len(weights)) - 1
            size = step * abs(weights[-1 - untried]) * per_level / 2**untried
            return WeightedGrid(low, size, search, step * np.array(weights), first, per_level)
        if dac:
            return Grid(dac.low + search.first_code * dac.step, search.stride * dac.step, search)
        return Grid(-half, 2 * half / search.span, search)

    def values(self, levels: Any) -> Any:
        """In the signal's unit, about the centre of the range."""
        return self.origin + levels * self.size

    def codes(self, levels: NDArray[np.int64]) -> NDArray[np.int64]:
        """For the DAC."""
        return np.asarray(self.search.first_code + levels * self.search.stride)


@dataclass(frozen=True)
class WeightedGrid(Grid):
    """Each bit of a level's code adds its own weight. `size` is a level's within a cell."""

    weights: NDArray[np.float64]  # in the signal's unit, MSB first
    first_code: int
    codes_per_level: float

    def values(self, levels: Any) -> Any:
        """See `Grid`."""
        codes = self.first_code + np.asarray(levels) * self.codes_per_level
        whole = np.minimum(np.floor(codes), 2 ** len(self.weights) - 1)
        return self.origin + weighed(whole, [*self.weights]) + (codes - whole) * self.weights[-1]
