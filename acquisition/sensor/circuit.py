"""The simulated comparator and DAC, for every kind of converter. `decide` applies each fault.

Randomness is keyed by the seed, a purpose and the decision's place, so restarts change nothing.
"""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from acquisition.faults import Faults
from acquisition.searches import machine
from acquisition.searches.state import State
from protocol.declaration import Declaration
from reconstruction.arrays import Indices, Matrix, Signs, Vector
from reconstruction.compiled import kernel, small_kernel

Circuit = Any  # a record of CIRCUIT
# The purposes of the one seed. A normal number takes two.
_NOISE, _FLIP, _TAP = 2, 4, 5
_FAULTS = [spec.name for spec in fields(Faults)]
CIRCUIT = np.dtype(
    [
        *((name, "f8") for name in _FAULTS),
        *((name, "f8") for name in ("gain", "low", "step", "half")),  # as the sensor declares them
        ("frame", "f8"),  # its samples
        ("seed", "u8"),
        ("latch", "?"),  # the last decision, before any flip
    ],
    align=True,
)


def circuit_of(faults: Faults, sensor: Declaration) -> Circuit:
    """The part that the sensor's seed draws."""
    part, dac = np.zeros(1, CIRCUIT).view(np.recarray)[0], sensor.datasheet.dac
    for name in _FAULTS:
        part[name] = getattr(faults, name)
    part.gain, part.frame, part.seed = sensor.datasheet.gain, sensor.size, sensor.seed
    part.low, part.step, part.half = (dac.low, dac.step, dac.half) if dac else (0, 0, 0)
    part.latch = True
    return part


def tap_weights(faults: Faults, seed: int, size: int) -> Vector:
    """The true weight of each sample of a frame."""
    return 1 + faults.weight_error * _normals(np.uint64(seed), _TAP, 0, size)


@small_kernel
def decide(
    part: Circuit, value: float, threshold: float, time: float, index: int, number: int
) -> bool:
    """Decision `number` on held frame or sample `index`, at a time in frames.

    The way is through the hold, the DAC, the input stage, the latch and the wire.
    """
    if part.droop:
        value *= (1 - part.droop) ** number
    if part.dac_gain_error or part.dac_inl:
        swing = (threshold - part.low) / part.half - 1
        threshold += part.dac_gain_error * part.half * swing
        threshold += part.dac_inl * part.step * (1 - swing * swing)
    volts = part.gain * (value - threshold) + (part.offset - part.dac_offset)
    if part.drift:
        volts += part.drift * math.sin(2 * math.pi * time / part.drift_period)
    if part.noise:
        volts += part.noise * _normal(part.seed, _NOISE, index, number)
    part.latch = above = volts >= (-part.hysteresis if part.latch else part.hysteresis) / 2
    flipped = part.flip > 0 and _uniform(part.seed, _FLIP, index, number) < part.flip
    return bool(above != flipped)


@kernel
def compare_rows(
    parts: Circuit, projections: Matrix, thresholds: Matrix, frames: Indices, first_row: int
) -> Signs:
    """A run of decisions on each of some frames, each of which has a part to itself."""
    signs = np.empty(projections.shape, np.int8)
    for i, frame in enumerate(frames):
        for j in range(projections.shape[1]):
            row = first_row + j
            time = frame + row / (row + 1000)  # its decisions fill the time until the next frame
            above = decide(parts[i], projections[i, j], thresholds[i, j], time, frame, row)
            signs[i, j] = 1 if above else -1
    return signs


@small_kernel
def hold_sample(part: Circuit) -> None:
    """A sample begins."""
    part.latch = True


@small_kernel
def decide_sample(part: Circuit, held: float, threshold: float, index: int, number: int) -> bool:
    """Decision `number` on sample `index`."""
    return decide(part, held, threshold, index / part.frame, index, number)


@kernel
def convert(
    state: State, part: Circuit, origin: float, size: float, held: Vector, first: int
) -> Signs:
    """Run a built-in search on samples numbered from `first`. Level L is at origin + L·size."""
    decisions, used = np.empty(len(held) * machine.MOST_DECISIONS, np.int8), 0
    for i in range(len(held)):
        number = 0
        hold_sample(part)
        machine.begin(state)
        while not machine.is_resolved(state):
            cell = machine.propose(state)
            threshold = origin + cell * state.step * size
            above = decide_sample(part, held[i], threshold, first + i, number)
            machine.tell(state, cell, above)
            decisions[used + number] = 1 if above else -1
            number += 1
        machine.finish(state, number)
        used += number
    return decisions[:used].copy()


@small_kernel
def _mix(state: np.uint64, key: int) -> np.uint64:
    """SplitMix64's finaliser."""
    state = state + np.uint64(key + 1) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)


@small_kernel
def _uniform(seed: np.uint64, purpose: int, index: int, number: int) -> float:
    bits = _mix(_mix(_mix(seed, purpose), index), number)
    return (float(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@small_kernel
def _normal(seed: np.uint64, purpose: int, index: int, number: int) -> float:
    size = math.sqrt(-2 * math.log(_uniform(seed, purpose, index, number)))
    return size * math.cos(2 * math.pi * _uniform(seed, purpose + 1, index, number))


@kernel
def _normals(seed: np.uint64, purpose: int, first: int, count: int) -> Vector:
    return np.array([_normal(seed, purpose, first + i, 0) for i in range(count)])
