"""`sar`, `lsb-first` and `predictive`, one decision at a time.

The sample lies in the cells `low` to `high` − 1. Each decision is taken at the lower edge of a cell
between them, and moves one of the two there, until one cell is left:

    begin(state)
    while wants_decision(state):
        tell(state, sample >= propose(state))
    finish(state)

The three differ only in which edge they propose, so on an ideal comparator they end on the same
cell. With `noise` set, the decisions that are left before the deadline then refine the estimate m
by the Robbins–Monro rule. The k-th, from 0, is taken at the level t nearest m, and gives y = ±1:

    m += (1.5·σ·y + t − m) / (k + 2)

These gains do as well as those of a Gaussian belief whose variance starts at 1.5·σ².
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
    state.count = state.refined = 0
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
def wants_decision(state: State) -> bool:
    """Whether the sample needs another."""
    return bool(state.high - state.low > 1 or (state.noise and state.left))


@small_kernel
def propose(state: State) -> int:
    """The level at which the next decision is taken. Call it once for each."""
    if state.high - state.low > 1:
        state.trial = cell = _next_edge(state)
        return int(cell * state.step)
    if not state.refined:
        state.last = _centre(state)
    nearest = ((state.last >> (state.up - 1)) + 1) >> 1
    state.trial = min(max(nearest, 1), state.span - 1)
    return int(state.trial)


@small_kernel
def _next_edge(state: State) -> int:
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
def tell(state: State, above: bool) -> None:
    """The sample is at or above the proposed level, or below it."""
    state.left -= 1
    state.count += 1
    if state.high - state.low > 1:
        cell = state.trial
        state.low, state.high = cell if above else state.low, state.high if above else cell
        return
    sign = 1 if above else -1
    push = max((3 * state.noise >> 1) + sign * ((state.trial << state.up) - state.last), 0)
    moved = state.last + sign * divide(push, state.refined + 2)
    state.last = min(max(moved, 0), state.span << state.up)
    state.refined += 1


@small_kernel
def finish(state: State) -> None:
    """The sample needs no more decisions. This leaves its estimate in `last`."""
    if not state.refined:
        state.last = _centre(state)
    if state.kind == PREDICTIVE:
        predictor.learn(state, state.last)
    if state.rate:
        pacing.charge(state, state.count)
    state.age += 1
    state.samples += 1


@small_kernel
def _centre(state: State) -> int:
    twice = state.low * state.step + min(state.high * state.step, state.span)
    return int(twice << (state.up - 1))


@kernel
def follow(state: State, decisions: NDArray[Any], levels: NDArray[Any], out: NDArray[Any]) -> int:
    """Run the search on logged decisions. Returns how many it used, or −1 if they ran out.

    `levels` gets each decision's threshold. Each sample's column of `out` gets its decisions, its
    estimate in 2⁻ᵘᵖ levels, its cell's width, its guess, and how many of its decisions refined.
    """
    used = 0
    for sample in range(out.shape[1]):
        guess = state.guess if state.kind == PREDICTIVE else state.last
        begin(state)
        while wants_decision(state):
            if used == len(decisions):
                return -1
            levels[used] = propose(state)
            tell(state, decisions[used] > 0)
            used += 1
        finish(state)
        out[0, sample], out[1, sample] = state.count, state.last
        out[2, sample] = min(state.step, state.span - state.low * state.step)
        out[3, sample], out[4, sample] = guess >> state.up, state.refined
    return used
