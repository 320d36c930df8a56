"""Simulated hardware for a search: samples from a source, behind a modelled front end."""

import numpy as np

from acquisition.searches.grid import Grid
from acquisition.searches.running import BuiltIn, Own
from acquisition.sensor import comparator, search_kernel
from acquisition.sensor.comparator import FLIP, NOISE, NOISE_PHASE, Signs
from acquisition.sensor.front_end import FrontEnd
from acquisition.sensor.simulation import Simulation
from acquisition.sensor.source import Samples
from protocol.declaration import Declaration
from protocol.messages import Converted


class SimulatedSampler:
    """A built-in search behind a `FrontEnd` runs in one kernel. Own code is called per decision."""

    def __init__(self, simulation: Simulation, sensor: Declaration, front_end: object) -> None:
        self._simulation, self._sensor = simulation, sensor
        self._faults = front_end if isinstance(front_end, FrontEnd) else FrontEnd()
        self._own = None if isinstance(front_end, FrontEnd) else front_end
        self._weight = comparator.weights_of(self._faults, sensor.seed, 1)[0]

    def skipped(self) -> int:
        """None, since a source waits to be read."""
        return 0

    def convert(self, search: BuiltIn | Own, grid: Grid, start: int, frames: int) -> Converted:
        """See `Sampler`."""
        samples, over_range, last = self._simulation.take_samples(start, frames)
        faults, held = self._faults, samples * self._weight
        offsets = np.full(len(held), faults.offset - faults.dac_offset)
        if faults.drift:
            turns = (start + np.arange(len(held))) / self._sensor.size / faults.drift_period
            offsets += faults.drift * np.sin(2 * np.pi * turns)
        circuit = self._circuit(grid)
        if isinstance(search, BuiltIn) and self._own is None:
            decisions = search_kernel.convert(search.state, circuit, held, offsets, start)
        else:
            decisions = self._one_by_one(search, circuit, held, offsets, start)
        clipped = np.flatnonzero(over_range).astype(np.uint16) if over_range.any() else None
        return Converted(
            start=start, samples=len(held), decisions=decisions, last=last, over_range=clipped
        )

    def _circuit(self, grid: Grid) -> search_kernel.Circuit:
        faults, dac, search = self._faults, self._sensor.datasheet.dac, grid.search
        half, step = (2.0 ** (dac.bits - 1), dac.step) if dac else (1.0, 0.0)
        keys = comparator.hashed(self._sensor.seed, (NOISE, NOISE_PHASE, FLIP))
        return search_kernel.Circuit(
            origin=grid.origin,
            size=grid.size,
            swing_origin=search.first_code / half - 1,
            swing_size=search.stride / half,
            gain_error=faults.dac_gain_error * half * step,
            bow=faults.dac_inl * step,
            gain=self._sensor.datasheet.gain,
            kept=1 - faults.droop,
            noise=faults.noise,
            half_hysteresis=faults.hysteresis / 2,
            flip=faults.flip,
            noise_key=keys[0],
            phase_key=keys[1],
            flip_key=keys[2],
        )

    def _one_by_one(
        self,
        search: BuiltIn | Own,
        circuit: search_kernel.Circuit,
        held: Samples,
        offsets: Samples,
        start: int,
    ) -> Signs:
        decisions, latch = list[bool](), True

        def above(level: int) -> bool:
            nonlocal latch
            if self._own is None:
                place = level, start + i, len(decisions) - first
                latch, told = search_kernel.decide(circuit, held[i], offsets[i], *place, latch)
            else:
                volts = circuit.gain * np.array(
                    [[[held[i]]], [[circuit.origin + level * circuit.size]]]
                )
                told = bool(comparator.ask_own(self._own, *volts)[0, 0] > 0)
            decisions.append(told)
            return told

        for i in range(len(held)):  # noqa: B007
            first, latch = len(decisions), True
            search.convert(above)
        return np.where(decisions, 1, -1).astype(np.int8)
