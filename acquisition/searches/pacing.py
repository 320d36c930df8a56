"""Under a budget, the step that the decisions spent so far allow.

Halving the step costs one decision, so a sample's *hardness*, its decisions plus log₂ of its step,
is a property of the signal. The rms error is least with one step throughout. So the pace, which is
log₂ of the step, is the long-run hardness less the rate, and moves only slowly to even out the
credit. A coarse sample costs far more in rms error than a fine one does in decisions, so the pace
starts fine, and the credit is steered to a reserve.

The mean hardness says little about a signal that changes: after a silence it is far too low. With
an `anchor`, the pace is therefore finer than the anchor's only while the recent hardness allows
that too, and coarser only when the mean hardness requires it.

The credit counts 2⁻¹⁶ decisions, the hardness 2⁻²⁴, and the pace sixteenths of an octave.
"""

import numpy as np

from acquisition.searches.state import State, bit_length, divide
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
_MEMORY = 13  # the hardness is a mean over 2¹³ samples,
_RECENT_MEMORY = 7  # and the recent hardness over 2⁷
_STILL = 2 << 16  # the cost of a sample that has not moved, which no coarser step lowers
_MOST_LOAN = 1 << 14  # from each later sample. A quarter of a decision costs that sample 1.5 dB


@small_kernel
def allow(state: State) -> int:
    """Set the next sample's step, and return the most decisions that the budget lets it take."""
    bits = bit_length(state.span - 1)
    remaining = state.length - state.samples if state.length else 0
    if state.samples == 0:
        state.hardness = max(bits - _FIRST_GUESS, 0) << 24
    if state.age == 0:
        state.recent = state.hardness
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
    """Set the pace, and its step. An anchored step rounds down, since 2 is twice the error of 1."""
    pace = _anchored_pace(state, remaining) if state.anchor else _mean_pace(state, remaining)
    state.pace = pace = min(max(pace, 16 * (bit_length(state.finest) - 1)), 16 * (bits - 1))
    step = ((_OCTAVE[pace & 15] << (pace >> 4)) + (0 if state.anchor else 16384)) >> 15
    state.planned = max(step, state.finest)


@small_kernel
def _mean_pace(state: State, remaining: int) -> int:
    """Spread what the credit has beyond a reserve over 2^horizon samples."""
    if state.length:
        horizon = min(bit_length(max(remaining, 16)) - 1, 14)
        reserve = 64 + min(remaining, state.length >> 5, 4096)
    else:
        horizon = min(max(bit_length(state.samples) - 1, 5), 13)
        reserve = min(64 + (state.samples >> 3), 2048)
    surplus = (state.credit - (reserve << 16)) >> horizon
    return int(((state.hardness >> 8) - state.rate - surplus) >> 12)


@small_kernel
def _anchored_pace(state: State, remaining: int) -> int:
    """Half an octave above the anchor, unless each later sample's share calls for another."""
    margin = state.rate - _STILL
    if state.length:
        horizon = min(max(remaining, 16), 2**32 - 1)
        reserve = min(max(remaining, 0) >> 2, state.length >> 5, 4096)
    else:
        horizon = min(max(state.samples, 32), 8192)
        reserve = min(state.samples * min(margin, 1 << 16) >> 19, 2048)
    surplus = state.credit - ((64 + reserve) << 16)
    shift = max(bit_length(horizon) - 8, 0)  # so that the division has 32 bits
    horizon >>= shift
    share = divide(min(max(state.rate * horizon + (surplus >> shift), 0), 1 << 30), horizon)
    mean, recent = ((state.hardness >> 8) - share) >> 12, ((state.recent >> 8) - share) >> 12
    pace = min(16 * bit_length(state.anchor) - 8, max(mean, recent))
    # A hard beginning may not last, so the first half of a recording borrows to stay at the anchor.
    loan = remaining * min(margin >> 1, _MOST_LOAN)
    return int(pace if 2 * remaining > state.length and surplus + loan > 0 else max(pace, mean))


@small_kernel
def charge(state: State, decisions: int) -> None:
    """Count a sample's decisions."""
    pace = max(state.pace, 16 * (bit_length(state.step) - 1))
    hardness = (16 * min(decisions, 64) + pace) << 20
    memory = min(bit_length(state.samples + _FIRST_WEIGHT) - 1, _MEMORY)
    if state.anchor:  # the mean must react before the recording, or a live source's credit, ends
        runway = state.length - state.samples if state.length else state.credit >> 15
        memory = min(memory, bit_length(max(runway, 128)) - 4)
    state.credit += state.rate - (decisions << 16)
    state.recent += (hardness - state.recent) >> min(memory, _RECENT_MEMORY)
    state.hardness += (hardness - state.hardness) >> memory
