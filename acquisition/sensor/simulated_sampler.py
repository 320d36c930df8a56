"""Simulated hardware for a search: samples from a source, behind a modelled front end."""

import numpy as np

from acquisition.searches.grid import Grid
from acquisition.searches.running import BuiltIn, Own
from acquisition.sensor import circuit
from acquisition.sensor.comparator import Signs, ask_own
from acquisition.sensor.front_end import FrontEnd
from acquisition.sensor.simulation import Simulation
from acquisition.sensor.source import Samples
from protocol.declaration import Declaration
from protocol.messages import Converted


class SimulatedSampler:
    """A built-in search behind a `FrontEnd` runs in one kernel. Own code is called per decision."""

    def __init__(self, simulation: Simulation, sensor: Declaration, front_end: object) -> None:
        faults = front_end if isinstance(front_end, FrontEnd) else FrontEnd()
        self._simulation, self._part = simulation, circuit.circuit_of(faults, sensor)
        self._own = None if isinstance(front_end, FrontEnd) else front_end
        self._tap = circuit.tap_weights(faults, sensor.seed, 1)[0]

    def skipped(self) -> int:
        """None, since a source waits to be read."""
        return 0

    def convert(self, search: BuiltIn | Own, grid: Grid, start: int, frames: int) -> Converted:
        """See `Sampler`."""
        samples, over_range, last = self._simulation.take_samples(start, frames)
        held = samples * self._tap
        if isinstance(search, BuiltIn) and self._own is None:
            levels = grid.origin, grid.size
            decisions = circuit.convert(search.state, self._part, *levels, held, start)
        else:
            decisions = self._one_by_one(search, grid, held, start)
        clipped = np.flatnonzero(over_range).astype(np.uint16) if over_range.any() else None
        return Converted(
            start=start, samples=len(held), decisions=decisions, last=last, over_range=clipped
        )

    def _one_by_one(self, search: BuiltIn | Own, grid: Grid, held: Samples, start: int) -> Signs:
        decisions, part = list[bool](), self._part

        def above(level: int) -> bool:
            threshold = grid.values(level)
            if self._own is None:
                number = len(decisions) - first
                told = circuit.decide_sample(part, held[i], threshold, start + i, number)
            else:
                volts = part.gain * np.array([[[held[i]]], [[threshold]]])
                told = bool(ask_own(self._own, *volts)[0, 0] > 0)
            decisions.append(told)
            return told

        for i in range(len(held)):  # noqa: B007
            first = len(decisions)
            circuit.hold_sample(part)
            search.convert(above)
        return np.where(decisions, 1, -1).astype(np.int8)
