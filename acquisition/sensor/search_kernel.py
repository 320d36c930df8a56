"""The simulated front end under a search, compiled. The faults are those of `FaultyComparator`.

Droop and the hysteresis latch start afresh with each sample. A flip happens before the search sees
the decision.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from acquisition.searches import machine
from acquisition.searches.state import State
from reconstruction.compiled import kernel, small_kernel


class Circuit(NamedTuple):
    """A front end and a grid, as plain numbers."""

    origin: float  # the threshold at level 0, and
    size: float  # what each level adds, in the signal's unit
    swing_origin: float  # the same two as a share of the DAC's half range, from its middle
    swing_size: float
    gain_error: float  # the threshold's error at a swing of 1, and
    bow: float  # at a swing of 0, in the signal's unit
    gain: float
    kept: float  # the share of the held sample that a decision leaves
    noise: float
    half_hysteresis: float
    flip: float
    noise_key: np.uint64
    phase_key: np.uint64
    flip_key: np.uint64


@small_kernel
def _mix(state: np.uint64, key: int) -> np.uint64:
    state = state + np.uint64(key + 1) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)


@small_kernel
def _uniform(key: np.uint64, index: int, number: int) -> float:
    return (float(_mix(_mix(key, index), number) >> np.uint64(12)) + 0.5) * 2.0**-52


@small_kernel
def decide(
    circuit: Circuit, held: float, offset: float, level: int, index: int, number: int, latch: bool
) -> tuple[bool, bool]:
    """Decision `number` on sample `index`: the latch's new state, and what the search is told."""
    swing = circuit.swing_origin + level * circuit.swing_size
    error = circuit.gain_error * swing + circuit.bow * (1 - swing * swing)
    if circuit.kept < 1:
        held *= circuit.kept**number
    volts = circuit.gain * (held - (circuit.origin + level * circuit.size + error)) + offset
    if circuit.noise:
        size = math.sqrt(-2 * math.log(_uniform(circuit.noise_key, index, number)))
        phase = 2 * math.pi * _uniform(circuit.phase_key, index, number)
        volts += circuit.noise * size * math.cos(phase)
    latch = volts >= (-circuit.half_hysteresis if latch else circuit.half_hysteresis)
    flipped = circuit.flip > 0 and _uniform(circuit.flip_key, index, number) < circuit.flip
    return latch, latch != flipped


@kernel
def convert(
    state: State, circuit: Circuit, held: NDArray[Any], offsets: NDArray[Any], first: int
) -> NDArray[np.int8]:
    """Run a built-in search on samples numbered from `first`, and return its decisions."""
    decisions, used = np.empty(len(held) * machine.MOST_DECISIONS, np.int8), 0
    for i in range(len(held)):
        number, latch = 0, True
        machine.begin(state)
        while not machine.is_resolved(state):
            cell = machine.propose(state)
            level = cell * state.step
            latch, above = decide(circuit, held[i], offsets[i], level, first + i, number, latch)
            machine.tell(state, cell, above)
            decisions[used + number] = 1 if above else -1
            number += 1
        machine.finish(state, number)
        used += number
    return decisions[:used].copy()
