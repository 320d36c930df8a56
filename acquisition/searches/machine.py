"""`sar`, `lsb-first` and `predictive`, one decision at a time.

The sample lies in the cells `low` to `high` − 1. Each decision is taken at the lower edge of a cell
between them, and moves one of the two there, until one cell is left:

    begin(state)
    while not is_resolved(state):
        cell = propose(state)
        tell(state, cell, sample >= cell * state.step)
    finish(state, decisions)

The three differ only in `propose`, so on an ideal comparator they end on the same cell.
"""

from typing import Any

from numpy.typing import NDArray

from acquisition.searches import LSB_FIRST, PREDICTIVE, pacing, predictor
from acquisition.searches.predictor import QUANTILES
from acquisition.searches.state import State, divide
from reconstruction.compiled import kernel, small_kernel

MOST_DECISIONS = 64  # for one sample. It is a deadline that always holds, and seldom matters


@small_kernel
def begin(state: State) -> None:
    """A sample is held."""
    state.step, state.left = state.finest, min(state.deadline or MOST_DECISIONS, MOST_DECISIONS)
    if state.rate:
        state.left = min(state.left, pacing.allow(state))
    state.low, state.high = 0, divide(state.span + state.step - 1, state.step)
    width = state.step << state.up
    if state.kind == LSB_FIRST:
        state.aim = divide(state.last, width)
    elif state.kind == PREDICTIVE:  # the centre and the spread are in sixteenths of a cell
        state.centre = divide(16 * state.guess, width) + 8
        state.spread = max(divide(16 * predictor.scale(state), width), 4)
        state.node, state.half, state.aim = 32, 16, state.centre >> 4
        state.stride = max(state.spread >> 4, 1)


@small_kernel
def is_resolved(state: State) -> bool:
    """Whether one cell is left."""
    return bool(state.high - state.low == 1)


@small_kernel
def propose(state: State) -> int:
    """The cell at whose lower edge the next decision is taken."""
    cell = (state.low + state.high) >> 1
    if state.kind == LSB_FIRST:
        cell = _from_the_last_code(state, cell)
    elif state.kind == PREDICTIVE:
        cell = _at_the_median(state, cell)
    if state.left <= 24:  # either side must still be bisected in the decisions that are left
        most = 1 << (state.left - 1)
        cell = min(max(cell, state.high - most), state.low + most)
    return int(cell)


@small_kernel
def _from_the_last_code(state: State, middle: int) -> int:
    """Its two edges, then ever coarser boundaries outward until one overshoots, then bisection."""
    low, high, last = state.low, state.high, state.aim
    if low <= last < high:
        return int(last if low < last else last + 1)
    cell = low + (low & -low) if low > last else high - (high & -high)
    return int(cell if low < cell < high else middle)


@small_kernel
def _at_the_median(state: State, middle: int) -> int:
    """Walk the quantiles as a binary tree, then bisect; in a tail, stride outward first."""
    while state.half and not state.low < state.aim < state.high:
        state.node += state.half if state.aim <= state.low else -state.half
        state.half >>= 1
        state.aim = (state.centre + (state.spread * QUANTILES[state.node] >> 10)) >> 4
    if state.low < state.aim < state.high:
        return int(state.aim)
    stride, state.stride = state.stride, min(2 * state.stride, 1 << 24)
    if state.node == 63 and state.aim <= state.low:
        return int(min(middle, state.low + stride))
    if state.node == 1 and state.aim >= state.high:
        return int(max(middle, state.high - stride))
    return middle


@small_kernel
def tell(state: State, cell: int, above: bool) -> None:
    """The sample is at or above that edge, or below it."""
    state.left -= 1
    state.low, state.high = cell if above else state.low, state.high if above else cell


@small_kernel
def finish(state: State, decisions: int) -> int:
    """The sample is resolved. Returns twice the centre of its cell, in levels."""
    twice = state.low * state.step + min(state.high * state.step, state.span)
    state.last = twice << (state.up - 1)
    if state.kind == PREDICTIVE:
        predictor.learn(state, state.last)
    if state.rate:
        pacing.charge(state, decisions)
    state.age += 1
    state.samples += 1
    return int(twice)


@kernel
def follow(state: State, decisions: NDArray[Any], levels: NDArray[Any], out: NDArray[Any]) -> int:
    """Run the search on logged decisions. Returns how many it used, or −1 if they ran out.

    `levels` gets each decision's threshold. Each sample's column of `out` gets its decisions,
    twice its estimate, its cell's width and its guess.
    """
    used = 0
    for sample in range(out.shape[1]):
        first, guess = used, state.guess if state.kind == PREDICTIVE else state.last
        begin(state)
        while not is_resolved(state):
            if used == len(decisions):
                return -1
            cell = propose(state)
            levels[used] = cell * state.step
            tell(state, cell, decisions[used] > 0)
            used += 1
        out[0, sample], out[1, sample] = used - first, finish(state, used - first)
        out[2, sample], out[3, sample] = (
            out[1, sample] - 2 * state.low * state.step,
            guess >> state.up,
        )
    return used
