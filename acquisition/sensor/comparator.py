"""The comparator: ideal, with a `FrontEnd`'s faults, or a user's own."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from acquisition.sensor.front_end import FrontEnd
from protocol.declaration import Declaration
from protocol.errors import OnebitError
from protocol.messages import Compare

Reals = NDArray[np.float64]
Signs = NDArray[np.int8]
NOISE, NOISE_PHASE, FLIP, _WEIGHT, _WEIGHT_PHASE = range(2, 7)  # purposes of the one seed


def compare(projections: Reals, thresholds: Reals) -> Signs:
    """y = sign(A·f − φ), with sign(0) = +1."""
    signs = (projections >= thresholds).view(np.int8)
    signs += signs
    signs -= 1
    return signs


class Comparator(Protocol):
    """Answers one request."""

    def decide(self, frames: Reals, matrix: Reals, request: Compare) -> Signs:
        """For the members' frames (k×n) and the request's rows of A."""


def comparator_for(front_end: object, sensor: Declaration) -> Comparator:
    """The comparator that a `front_end` option stands for."""
    if isinstance(front_end, FrontEnd):
        return FaultyComparator(front_end, sensor)
    return _PlainComparator(front_end, sensor)


class _PlainComparator:
    def __init__(self, own: Any, sensor: Declaration) -> None:
        self._own, self._sensor = own, sensor

    def decide(self, frames: Reals, matrix: Reals, request: Compare) -> Signs:
        projections, thresholds = frames @ matrix.T, self._sensor.applied(request.thresholds)
        if self._own is None:
            return compare(projections, thresholds)
        gain = self._sensor.datasheet.gain
        return ask_own(self._own, gain * projections, gain * thresholds)


def ask_own(front_end: Any, projections: Reals, thresholds: Reals) -> Signs:
    """The checked decisions of a user's own front end. Both arrays are in volts."""
    name = type(front_end).__name__
    try:
        signs = np.asarray(front_end.compare(projections, thresholds))
    except Exception as error:
        raise OnebitError(f"the front end {name} failed: {error!r}") from error
    if signs.shape != thresholds.shape or signs.dtype.kind not in "if" or np.any(abs(signs) != 1):
        raise OnebitError(
            f"the front end {name} must return ±1 in the shape {thresholds.shape}, "
            f"not {signs.dtype} in the shape {signs.shape}"
        )
    return signs.astype(np.int8)


class FaultyComparator:
    """Each fault depends only on the seed, the frame and the row, so restarts change nothing."""

    def __init__(self, front_end: FrontEnd, sensor: Declaration) -> None:
        self._faults, self._sensor = front_end, sensor
        self._weights = weights_of(front_end, sensor.seed, sensor.size)
        self._latches: dict[tuple[int, int], Signs] = {}  # after the last runs, by (frame, row)

    def decide(self, frames: Reals, matrix: Reals, request: Compare) -> Signs:
        """Through the weights, the hold, the DAC, the input stage, the latch and the wire."""
        faults, gain = self._faults, self._sensor.datasheet.gain
        frame = request.frame + request.members.astype(np.int64)[:, None]
        row = request.row + np.arange(len(matrix))
        inputs = (frames * self._weights) @ matrix.T * (1 - faults.droop) ** row
        volts = gain * (inputs - self._thresholds(request.thresholds)) + (
            faults.offset - faults.dac_offset
        )
        if faults.drift:  # a frame's decisions take up the time until the next frame
            volts += faults.drift * np.sin(
                2 * np.pi * (frame + row / (row + 1000)) / faults.drift_period
            )
        if faults.noise:
            volts += faults.noise * _normal(self._sensor.seed, NOISE, frame, row)
        signs = self._latch(volts, request)
        if faults.flip:
            signs = np.where(
                _uniform(self._sensor.seed, FLIP, frame, row) < faults.flip, -signs, signs
            )
        return signs

    def _thresholds(self, asked: NDArray[Any]) -> Reals:
        nominal, dac = self._sensor.applied(asked), self._sensor.datasheet.dac
        if dac is None:
            return nominal
        half = 2 ** (dac.bits - 1)
        swing = (asked - float(half)) / half
        steps = self._faults.dac_gain_error * half * swing + self._faults.dac_inl * (1 - swing**2)
        return np.asarray(nominal + dac.step * steps)

    def _latch(self, volts: Reals, request: Compare) -> Signs:
        """Inside the hysteresis the last decision stands. Each block starts from +1."""
        half = self._faults.hysteresis / 2
        if not half:
            return compare(volts, np.zeros(1))
        start = self._latches.get((request.frame, request.row)) if request.offset else None
        if start is None or len(start) != len(volts):
            start = np.ones(len(volts), np.int8)
        forced = np.column_stack([start, (volts >= half).astype(np.int8) - (volts < -half)])
        latest = np.maximum.accumulate(np.where(forced, np.arange(forced.shape[1]), 0), axis=1)
        signs: Signs = np.take_along_axis(forced, latest, axis=1)[:, 1:]
        after = request.frame, request.row + volts.shape[1]
        self._latches = {(request.frame, request.row): start, after: signs[:, -1]}
        return signs


def weights_of(front_end: FrontEnd, seed: int, size: int) -> Reals:
    """The true weight of each sample of a frame."""
    samples = np.arange(size)
    return 1 + front_end.weight_error * _normal(seed, _WEIGHT, samples, samples * 0)


def hashed(seed: int, *keys: Any) -> NDArray[np.uint64]:
    """The seed with each key mixed in by SplitMix64's finaliser."""
    state = np.array([seed], np.uint64)
    for key in keys:
        state = state + (np.atleast_1d(key).astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ state >> 30) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ state >> 27) * np.uint64(0x94D049BB133111EB)
        state ^= state >> 31
    return state


def _uniform(seed: int, purpose: int, first: NDArray[Any], second: NDArray[Any]) -> Reals:
    return np.asarray(((hashed(seed, purpose, first, second) >> 12) + 0.5) * 2.0**-52)


def _normal(seed: int, purpose: int, first: NDArray[Any], second: NDArray[Any]) -> Reals:
    size, phase = (_uniform(seed, each, first, second) for each in (purpose, purpose + 1))
    return np.asarray(np.sqrt(-2 * np.log(size)) * np.cos(2 * np.pi * phase))
