"""A log as flat arrays, with an entry for each decision."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.log.reading import reference_records
from acquisition.log.walk import LogWalk, count_decisions
from acquisition.planning.plan import Plan
from acquisition.planning.step import Step, by_frame
from acquisition.sensor.source import Samples, cut_recording
from onebit.bench.export.spool import Spool
from onebit.files.recording import Recording
from protocol.declaration import Declaration
from protocol.errors import OnebitError
from protocol.log_reader import LogReader
from protocol.matrix import GAUSSIAN_UNIT

MOST_ENTRIES = 2**25  # of A, in one export. A decision with no A counts as one
_BYTES_PER_DECISION, _BYTES_PER_TAP = 100, 12  # roughly, over all the formats
_CHUNK = 2**16  # samples


@dataclass
class Vectors:
    """docs/checking.md describes each array and constant."""

    sensor: Declaration
    arrays: dict[str, Spool] = field(default_factory=dict)
    constants: dict[str, int | float] = field(default_factory=dict)
    unexplained: int = 0  # the decisions that an ideal comparator would not give on the samples

    def add(self, name: str, part: NDArray[Any]) -> None:
        """Extend an array, or begin it."""
        if name in self.arrays:
            self.arrays[name].add(part)
        else:
            self.arrays[name] = Spool(part)

    def close(self) -> None:
        """Give up the arrays' files."""
        for spool in self.arrays.values():
            spool.close()


def check_size(reader: LogReader, plan: Plan, frames: range) -> None:
    """Refuse an export that no compiler or simulator would load."""
    start = reader.position
    decisions, reader.position = count_decisions(reader, plan.header, frames), start
    if (entries := decisions * max(1, plan.taps)) > MOST_ENTRIES:
        size = decisions * (_BYTES_PER_DECISION + _BYTES_PER_TAP * plan.taps)
        raise OnebitError(
            f"the export would take about {size / 1e9:.2g} GB: {decisions:,} decisions make "
            f"{entries:,} entries, and the limit is 2²⁵. Choose a part with `frames`"
        )


def collect(
    vectors: Vectors, reader: LogReader, plan: Plan, frames: range, truth: Recording | None
) -> None:
    """Fill in the vectors of some frames. With the truth, also the samples that gave them."""
    sensor, dac, first, last = vectors.sensor, vectors.sensor.datasheet.dac, None, 0
    if truth and truth.shape != sensor.shape:
        raise OnebitError(
            f"the reference has shape {truth.shape}, but the logged signal has {sensor.shape}"
        )
    centred = lru_cache(1)(partial(_centred, sensor, truth)) if truth else None
    solved, own = frames if plan.solves_for_export else None, dict(plan.constants)
    for step in by_frame(
        plan.steps(reference_records(reader), LogWalk(plan.header, frames), solved)
    ):
        for name, part in _arrays(step, sensor):
            vectors.add(name, part)
        first, last = int(step.frames[0]) if first is None else first, int(step.frames[-1])
        own |= step.constants
        if centred:
            held = centred(int(step.frames[0]), last + 1 - int(step.frames[0]))
            held = held.reshape(-1, plan.held_samples)[step.places[0] :][: len(step.frames)]
            inputs = np.einsum("ij,ij->i", step.matrix(), step.for_each_decision(held))
            ideal = inputs >= sensor.applied(step.thresholds)
            vectors.unexplained += int(np.count_nonzero(ideal != (step.decisions > 0)))
    if first is None:
        raise OnebitError(f"{reader.path} holds no decisions of those frames")
    arrays = vectors.arrays
    if "packed" not in arrays:
        for part in arrays["decisions"].chunks():
            vectors.add("packed", np.packbits(part, bitorder="little"))
    vectors.constants |= {
        "FRAME": sensor.size,
        "FIRST_FRAME": first,
        "FRAMES": last + 1 - first,
        "DECISIONS": arrays["decisions"].shape[0],
        "BYTES": arrays["packed"].shape[0],
        "SEED": sensor.seed,
        "ROW_UNIT": GAUSSIAN_UNIT if sensor.matrix == "gaussian" else 1,
    }
    if dac:
        total = sum(int(part.sum(dtype=np.uint64)) for part in arrays["codes"].chunks())
        vectors.constants |= {"DAC_BITS": dac.bits, "DAC_LOW": dac.low, "DAC_STEP": dac.step}
        vectors.constants["CODE_SUM"] = total % 2**31
    vectors.constants |= own | (
        {"SAMPLES": arrays["results"].shape[0]} if "results" in arrays else {}
    )
    if truth:
        _add_samples(vectors, truth, range(first, last + 1))


def _arrays(step: Step, sensor: Declaration) -> Iterator[tuple[str, NDArray[Any]]]:
    yield "frames", step.for_each_decision(step.frames)
    yield "blocks", step.for_each_decision(step.blocks)
    yield "lasts", np.isin(np.arange(1, len(step.rows) + 1), np.cumsum(step.counts), kind="table")
    if dac := sensor.datasheet.dac:
        kind = np.promote_types(step.thresholds.dtype, np.min_scalar_type(2**dac.bits - 1))
        yield "codes", step.thresholds.astype(kind)
    else:
        yield "thresholds", step.thresholds
    yield "decisions", step.decisions > 0
    yield "row_numbers", step.rows
    yield from step.tables().items()


def _centred(sensor: Declaration, truth: Recording, first: int, count: int) -> Samples:
    frames = cut_recording(truth, truth.shape, sensor.frame, first, count, sensor.centre).frames
    low, high = sensor.input_range or (-np.inf, np.inf)
    return np.asarray(np.clip(frames, low, high) - sensor.centre)


def _add_samples(vectors: Vectors, truth: Recording, frames: range) -> None:
    """Twice each centred sample, which is whole if the samples are."""
    most = max(1, _CHUNK // vectors.sensor.size)

    def parts() -> Iterator[Samples]:
        for first in frames[::most]:
            yield 2 * _centred(vectors.sensor, truth, first, min(most, frames.stop - first))

    whole = all(np.all((part == np.rint(part)) & (np.abs(part) < 2**31)) for part in parts())
    for part in parts():
        vectors.add("samples", part.astype(np.int32) if whole else part)
