"""Under a budget, the step that the decisions spent so far allow.

Halving the step costs one decision, so a sample's *hardness*, its decisions plus log₂ of its step,
is a property of the signal. The rms error is least with one step throughout. So the pace, which is
log₂ of the step, is the long-run hardness less the rate, and moves only slowly to even out the
credit. A coarse sample costs far more in rms error than a fine one does in decisions, so the pace
starts fine, and the credit is steered to a reserve.

The credit counts 2⁻¹⁶ decisions, the hardness 2⁻²⁴, and the pace sixteenths of an octave.
"""

import numpy as np

from acquisition.searches.state import State, bit_length
from reconstruction.compiled import kernel, small_kernel

# 2^(i/16), in 32,768ths.
# fmt: off
_OCTAVE = np.array([
    32768, 34219, 35734, 37316, 38968, 40693, 42495, 44376,
    46341, 48393, 50535, 52773, 55109, 57549, 60097, 62757,
])
# fmt: on
_FIRST_GUESS = 9  # the hardness starts this many bits below the span's, with the weight of
_FIRST_WEIGHT = 128  # this many samples
_MEMORY = 13  # the hardness is a mean over 2¹³ samples


@small_kernel
def allow(state: State) -> int:
    """Set the next sample's step, and return the most decisions that the budget lets it take."""
    bits = bit_length(state.span - 1)
    remaining = state.length - state.samples if state.length else 0
    if state.samples == 0:
        state.hardness = max(bits - _FIRST_GUESS, 0) << 24
    if state.age & 15 == 0:
        _replan(state, remaining, bits)
    # Each later sample of a recording is sure of half of its share, and lends the other half.
    most = (state.credit + state.rate + max(remaining - 1, 0) * (state.rate >> 1)) >> 16
    most = min(max(most, 1), 64)
    # With one decision to spare, a good guess can still earn credit.
    state.step = max(state.planned, ((state.span - 1) >> min(most - 1, 24)) + 1)
    return int(most)


@kernel
def _replan(state: State, remaining: int, bits: int) -> None:
    """Spread what the credit has beyond a reserve over 2^horizon samples."""
    if state.length:
        horizon = min(bit_length(max(remaining, 16)) - 1, 14)
        reserve = 64 + min(remaining, state.length >> 5, 4096)
    else:
        horizon = min(max(bit_length(state.samples) - 1, 5), 13)
        reserve = min(64 + (state.samples >> 3), 2048)
    surplus = (state.credit - (reserve << 16)) >> horizon
    pace = ((state.hardness >> 8) - state.rate - surplus) >> 12
    state.pace = pace = min(max(pace, 16 * (bit_length(state.finest) - 1)), 16 * (bits - 1))
    step = ((_OCTAVE[pace & 15] << (pace >> 4)) + 16384) >> 15
    state.planned = max(step, state.finest)


@small_kernel
def charge(state: State, decisions: int) -> None:
    """Count a sample's decisions."""
    state.credit += state.rate - (decisions << 16)
    pace = max(state.pace, 16 * (bit_length(state.step) - 1))
    hardness = (16 * min(decisions, 64) + pace) << 20
    memory = min(bit_length(state.samples + _FIRST_WEIGHT) - 1, _MEMORY)
    state.hardness += (hardness - state.hardness) >> memory
