"""Where a search's levels lie: on the DAC's codes, or evenly over the input range."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.declaration import Declaration
from protocol.errors import OnebitError
from protocol.search_settings import FINEST_BITS, SearchSettings

_ROUNDING = 1e-6  # of a code: a range that ends this near one ends on it


def levels_for(sensor: Declaration) -> tuple[int, int, int]:
    """The span, the first code and the stride: the fewest DAC codes that cover the input range."""
    dac, half = sensor.datasheet.dac, sensor.radius(1)
    if dac is None:
        return 2**FINEST_BITS, 0, 1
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

    @classmethod
    def of(cls, sensor: Declaration, search: SearchSettings) -> "Grid":
        """From what the sensor declares under a search."""
        if dac := sensor.datasheet.dac:
            return cls(dac.low + search.first_code * dac.step, search.stride * dac.step, search)
        return cls(-sensor.radius(1), 2 * sensor.radius(1) / search.span, search)

    def values(self, levels: Any) -> Any:
        """In the signal's unit, about the centre of the range."""
        return self.origin + levels * self.size

    def codes(self, levels: NDArray[np.int64]) -> NDArray[np.int64]:
        """For the DAC."""
        return np.asarray(self.search.first_code + levels * self.search.stride)
