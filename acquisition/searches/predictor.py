"""What `predictive` expects of the next sample: a guess, and the scale of the guess's error.

The guess is a slow level plus the prediction of an adaptive lattice, whose coefficients follow
Burg's rule: kₘ = 2·Σ w·f·b / Σ w·(f² + b²), over the forward and backward errors f and b of about
the last 256 samples. The weight w is about 1/scale², so quiet samples count as much as loud ones.
"""

import numpy as np

from acquisition.searches.state import State, bit_length, divide
from reconstruction.compiled import small_kernel

# The quantiles 33/64 to 63/64 of Student's t with 5 degrees of freedom, in 1,024ths of its mean
# absolute value. Its tails are heavier than a Gaussian's, as those of prediction errors are.
# fmt: off
_UPPER = (
    44, 89, 134, 179, 224, 270, 316, 363, 411, 460, 510, 562, 614, 669, 725, 784,
    846, 910, 978, 1050, 1128, 1212, 1303, 1404, 1517, 1647, 1799, 1986, 2229, 2577, 3202,
)
# fmt: on
QUANTILES = np.array([0, *(-q for q in reversed(_UPPER)), 0, *_UPPER])  # by j, for j/64

_LARGEST = 2**26 - 1  # of f and b, so that 256 squares fit in 63 bits
_RIDGE = 4096  # about one sample's power, which keeps k small while little is known


@small_kernel
def scale(state: State) -> int:
    """The mean of |x − guess| over the last 4 and the last 32 samples, each kept times 16."""
    return int((state.fast + state.slow) >> 5)


@small_kernel
def learn(state: State, value: int) -> None:
    """Take in the centre of the sample's cell, and guess the next."""
    miss, young = abs(value - state.guess), bit_length(state.age + 1)
    size = max(scale(state), state.step << state.up >> 2) + (miss >> 3)
    shift = max(bit_length(size) - 7, 0)
    state.fast += (16 * miss - state.fast) >> min(young, 2)
    state.slow += (16 * miss - state.slow) >> min(young, 5)
    forward = backward = value - state.level if state.age else 0
    state.level += (value - state.level) >> min(young - 1, 8)
    total = 0
    for m in range(state.order):
        old, k = state.backward[m], state.k[m]
        f, b = forward >> shift, old >> shift
        cross, power = state.cross[m] + f * b, state.power[m] + f * f + b * b
        if (state.age + m) & 3 == 0:  # a division for only every fourth stage
            k = state.k[m] = _ratio(cross, power + _RIDGE)
            cross, power = cross - (cross >> 6), power - (power >> 6)
        state.cross[m], state.power[m], state.backward[m] = cross, power, backward
        total += k * backward
        backward = min(max(old - (k * forward >> 15), -_LARGEST - 1), _LARGEST)
        forward = min(max(forward - (k * old >> 15), -_LARGEST - 1), _LARGEST)
    state.guess = min(max(state.level + (total >> 15), 0), state.span << state.up)


@small_kernel
def _ratio(cross: int, power: int) -> int:
    """2·cross/power in 32,768ths, by one 32-bit division."""
    shift = max(bit_length(power) - 16, 0)
    size = min(divide(min(abs(cross) >> shift, 32767) << 16, power >> shift), 32767)
    return size if cross >= 0 else -size
