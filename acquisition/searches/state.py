"""The state of a built-in search, as one record that compiled code can change in place."""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros
from numba.extending import intrinsic

from acquisition.searches import NAMES
from protocol.search_settings import MOST_ORDER, RATE_UNIT, Carried, SearchSettings
from reconstruction.compiled import small_kernel

State = Any  # a record of STATE

_FIELDS = (
    "kind span finest order deadline rate length anchor noise "  # the settings
    "samples credit hardness recent pace planned "  # the budget
    "up last age level fast slow guess "  # what samples hand on, in units of 2⁻ᵘᵖ levels
    "step low high node half centre spread aim stride "  # the sample in hand, in cells
    "left count refined trial"  # its decisions; the cell or level of the one in hand
)
_STAGES = ("k", "backward", "cross", "power")
STATE = np.dtype(
    [*((name, "i8") for name in _FIELDS.split()), *((name, "i8", MOST_ORDER) for name in _STAGES)]
)


def fresh_state(settings: SearchSettings, carried: Carried) -> State:
    """A search that knows nothing of the signal."""
    state = np.zeros(1, STATE).view(np.recarray)[0]
    state.kind, state.span, state.finest = NAMES.index(settings.name), settings.span, settings.step
    state.order, state.deadline = settings.order, settings.deadline
    state.noise = settings.noise or 0
    state.rate, state.length, state.anchor = settings.rate, settings.length, settings.anchor or 0
    state.samples, state.hardness = carried.samples, carried.hardness
    state.credit = settings.rate * carried.samples - RATE_UNIT * carried.decisions
    state.up = settings.fraction_bits
    whole = settings.span << int(state.up)
    state.last = state.level = state.guess = whole // 2
    state.fast = state.slow = 2 * whole
    return state


@small_kernel
def bit_length(value: int) -> int:
    """Of a value that is not negative: 0 for 0, 1 for 1, 2 for 2 and 3."""
    return int(64 - leading_zeros(np.int64(value)))


@small_kernel
def divide(value: int, by: int) -> int:
    """⌊value/by⌋ for values below 2³², which is far quicker than dividing 64 bits."""
    return int(np.int64(_narrow_divide(np.uint32(value), np.uint32(by))))


@intrinsic  # type: ignore[untyped-decorator]
def _narrow_divide(context: Any, value: Any, by: Any) -> Any:
    return value(value, by), lambda context, builder, signature, pair: builder.udiv(*pair)
