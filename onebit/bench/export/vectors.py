"""A log as flat arrays, with an entry for each decision."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.kinds.by_projection.plan import Plan
from acquisition.kinds.by_projection.steps import steps
from acquisition.kinds.by_search.steps import search_runs
from acquisition.kinds.choice import read_header, read_plan, search_plan
from acquisition.log.walk import LogWalk, reference_batches, reference_records
from acquisition.sensor.source import cut_recording
from onebit.files.recording import Recording
from protocol.declaration import Declaration
from protocol.errors import OnebitError
from protocol.log_reader import LogReader
from protocol.matrix import GAUSSIAN_UNIT, OWN_MATRIX
from protocol.records import Block, Header
from reconstruction.methods import METHODS
from reconstruction.parallel import one_blas_thread

MOST_ENTRIES = 2**25  # of A, in one export
# A frame, a block of it, the thresholds, the decisions, and further arrays by name.
_Block = tuple[int, int, NDArray[Any], NDArray[np.int8], dict[str, NDArray[Any]]]


@dataclass(frozen=True)
class Vectors:
    """docs/firmware.md describes each array and constant."""

    sensor: Declaration
    arrays: dict[str, NDArray[Any]]
    constants: dict[str, int | float]
    tables: list[str] = field(default_factory=list)  # the arrays that are the method's own

    def unexplained(self) -> int:
        """How many decisions an ideal comparator would not give on the samples, if any."""
        arrays, constants = self.arrays, self.constants
        if "samples" not in arrays:
            return 0
        places = arrays["frames"] - constants["FIRST_FRAME"]
        if "rows" in arrays:
            sums = np.einsum("ij,ij->i", arrays["rows"], arrays["samples"][places], dtype=float)
            sums /= 2 * constants["ROW_UNIT"]
        else:
            sums = arrays["samples"][places, arrays["blocks"]] / 2
        thresholds = self.sensor.applied(arrays["codes" if "codes" in arrays else "thresholds"])
        return int(np.count_nonzero((sums >= thresholds) != arrays["decisions"]))


def collect(reader: LogReader, frames: range, truth: Recording | None, method: object) -> Vectors:
    """The vectors of some frames. With the truth, also the samples that gave them."""
    header = read_header(reader)
    sensor, dac, search = header.sensor, header.sensor.datasheet.dac, header.settings.search
    parts: dict[str, list[NDArray[Any]]] = defaultdict(list)
    entries = 0
    blocks = (
        _of_search(reader, header, frames, method)
        if search
        else _of_projections(reader, header, frames)
    )
    for frame, block, thresholds, decisions, more in blocks:
        count = len(decisions)
        if (entries := entries + count * (1 if search else sensor.size)) > MOST_ENTRIES:
            raise OnebitError(
                f"an export holds at most 2²⁵ entries of A, "
                f"which frame {frame} passes: choose `frames`"
            )
        parts["frames"].append(np.full(count, frame))
        parts["blocks"].append(np.full(count, block))
        parts["lasts"].append(np.arange(count) == count - 1)
        parts["codes" if dac else "thresholds"].append(thresholds)
        parts["decisions"].append(decisions > 0)
        for name, values in more.items():
            parts[name].append(values)
    if not entries:
        raise OnebitError(f"{reader.path} holds no decisions of those frames")
    arrays = {name: np.concatenate(values) for name, values in parts.items()}
    arrays.setdefault("packed", np.packbits(arrays["decisions"], bitorder="little"))
    first, last = int(arrays["frames"][0]), int(arrays["frames"][-1])
    constants: dict[str, int | float] = {
        "FRAME": sensor.size,
        "FIRST_FRAME": first,
        "FRAMES": last + 1 - first,
        "DECISIONS": len(arrays["decisions"]),
        "BYTES": len(arrays["packed"]),
        "SEED": sensor.seed,
        "ROW_UNIT": _row_unit(sensor),
    }
    if dac:
        constants |= {"DAC_BITS": dac.bits, "DAC_LOW": dac.low, "DAC_STEP": dac.step}
        constants["CODE_SUM"] = int(arrays["codes"].sum(dtype=np.uint64)) % 2**31
    if search:
        numbers = {key: value for key, value in vars(search).items() if isinstance(value, int)}
        constants |= {f"SEARCH_{key.upper()}": value for key, value in numbers.items()}
        constants["SAMPLES"] = len(arrays["results"])
    if truth:
        arrays["samples"] = _samples(sensor, truth, first, last + 1 - first)
    vectors = Vectors(sensor, arrays, constants)
    if (known := METHODS.get(header.settings.method)) and known.exports_tables:
        with LogReader(reader.path) as again, one_blas_thread():
            _add_tables(vectors, again, frames)
    return vectors


def _row_unit(sensor: Declaration) -> int:
    return GAUSSIAN_UNIT if sensor.matrix == "gaussian" else 1


def _of_search(
    reader: LogReader, header: Header, frames: range, method: object
) -> Iterator[_Block]:
    plan = search_plan(header, method)
    for run in search_runs(plan, reference_records(reader), LogWalk(header, frames)):
        thresholds, results = run.thresholds, (2 * run.trace.centres).astype(np.int32)
        thresholds = thresholds.astype(np.uint32) if header.sensor.datasheet.dac else thresholds
        for frame, index, place, own in run.samples():
            more = {"row_numbers": np.arange(own.stop - own.start), "results": results[place, None]}
            yield frame, index, thresholds[own], run.record.decisions[own], more


def _of_projections(reader: LogReader, header: Header, frames: range) -> Iterator[_Block]:
    matrix, unit = header.sensor.open_matrix(), _row_unit(header.sensor)
    for frame, block, index in _blocks(reader, header, frames):
        rows = matrix.rows(block.row, block.total) * unit
        more: dict[str, NDArray[Any]] = {
            "row_numbers": block.row + np.arange(block.total),
            "rows": rows if header.sensor.matrix == OWN_MATRIX else rows.astype(np.int16),
            "packed": np.packbits(block.decisions[index] > 0, bitorder="little"),
        }
        yield frame, block.block, block.thresholds[index], block.decisions[index], more


def _blocks(reader: LogReader, header: Header, frames: range) -> Iterator[tuple[int, Block, int]]:
    for batch in reference_batches(reader, header):
        for member, frame in enumerate(batch.opening.frames):
            if frame in frames:
                for block in batch.blocks:
                    for index in np.flatnonzero(block.members == member):
                        yield frame, block, int(index)
        if batch.opening.frames.stop >= frames.stop:
            return


def _samples(sensor: Declaration, truth: Recording, first: int, count: int) -> NDArray[Any]:
    """Twice each centred sample, which is whole if the samples are."""
    if truth.shape != sensor.shape:
        raise OnebitError(
            f"the reference has shape {truth.shape}, but the logged signal has {sensor.shape}"
        )
    frames = cut_recording(truth, truth.shape, sensor.frame, first, count, sensor.centre).frames
    low, high = sensor.input_range or (-np.inf, np.inf)
    doubled = np.asarray(2 * (np.clip(frames, low, high) - sensor.centre))
    whole = np.all((doubled == np.rint(doubled)) & (np.abs(doubled) < 2**31))
    return doubled.astype(np.int32) if whole else doubled


def _add_tables(vectors: Vectors, reader: LogReader, frames: range) -> None:
    """The method's own tables and constants. A short frame's are padded with zeros."""
    sensor, parts = vectors.sensor, defaultdict(list)
    plan = read_plan(reader)
    assert isinstance(plan, Plan)
    for step in steps(plan, reader, frames):
        tables, constants = step.estimator.firmware_tables(step.stage)
        shape = step.estimator.problem.shape
        padding = [(0, full - side) for full, side in zip(sensor.frame, shape, strict=True)]
        for name, table in tables.items():
            parts[name].append(np.pad(table.reshape(-1, *shape), [(0, 0), *padding]))
        vectors.constants.update(constants)
    for name, values in parts.items():
        vectors.arrays[name] = np.concatenate(values).reshape(-1, sensor.size).astype(np.int32)
        vectors.tables.append(name)
