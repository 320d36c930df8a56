"""A `FrontEnd` under projections. Each held frame has a copy of the circuit."""

import numpy as np

from acquisition.sensor import circuit
from acquisition.sensor.front_end import FrontEnd
from protocol.declaration import Declaration
from protocol.messages import Compare, Held
from reconstruction.arrays import Matrix, Signs, Vector

_NO_CODES = np.zeros((0, 0), np.int64)


class FaultyComparator:
    """Each block starts from a circuit at rest, so that it does not depend on the one before."""

    def __init__(self, front_end: FrontEnd, sensor: Declaration) -> None:
        self._at_rest, self._sensor = np.array([circuit.circuit_of(front_end, sensor)]), sensor
        self._taps = circuit.tap_weights(front_end, sensor.seed, sensor.size)
        # Before and after the last request, by frame and row: a block may come in several.
        self._parts: dict[tuple[int, int], circuit.Circuit] = {}

    def hold(self, frames: Matrix, held: Held, window: Vector | None) -> None:
        """See `Comparator`."""
        if window is not None:
            count, first = int(held.valid.sum()), int(held.starts[0])
            frames.reshape(-1)[:count] += circuit.jitter_errors(self._at_rest, window, first, count)

    def decide(self, frames: Matrix, matrix: Matrix, request: Compare) -> Signs:
        """See `Comparator`."""
        before = self._parts.get((request.frame, request.row)) if request.offset else None
        if before is None or len(before) != len(frames):
            before = self._at_rest.repeat(len(frames))
        parts, numbers = before.copy(), request.frame + request.members.astype(np.int64)
        self._parts = {
            (request.frame, request.row): before,
            (request.frame, request.row + len(matrix)): parts,
        }
        projections = (frames * self._taps) @ matrix.T
        thresholds = np.array(self._sensor.applied(request.thresholds), order="C")
        codes = request.thresholds.astype(np.int64, order="C") if parts["bits"][0] else _NO_CODES
        return circuit.compare_rows(parts, projections, thresholds, codes, numbers, request.row)
