"""A log as flat arrays, with an entry for each decision."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.decoder.stepping import steps
from acquisition.log.head import read_header, read_plan
from acquisition.log.walk import reference_batches
from acquisition.sensor.source import cut_recording
from onebit.files.recording import Recording
from protocol.declaration import Declaration
from protocol.errors import OnebitError
from protocol.log_reader import LogReader
from protocol.matrix import GAUSSIAN_UNIT
from protocol.records import Block, Header
from reconstruction.methods import METHODS
from reconstruction.parallel import one_blas_thread

MOST_ENTRIES = 2**25  # of A, in one export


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
        frames = arrays["samples"][arrays["frames"] - constants["FIRST_FRAME"]]
        sums = (
            np.einsum("ij,ij->i", arrays["rows"], frames, dtype=float) / 2 / constants["ROW_UNIT"]
        )
        thresholds = self.sensor.applied(arrays["codes" if "codes" in arrays else "thresholds"])
        return int(np.count_nonzero((sums >= thresholds) != arrays["decisions"]))


def collect(reader: LogReader, frames: range, truth: Recording | None) -> Vectors:
    """The vectors of some frames. With the truth, also the samples that gave them."""
    header = read_header(reader)
    sensor, dac = header.sensor, header.sensor.datasheet.dac
    matrix, unit = sensor.open_matrix(), GAUSSIAN_UNIT if sensor.matrix == "gaussian" else 1
    parts: dict[str, list[NDArray[Any]]] = defaultdict(list)
    count = 0
    for frame, block, index in _blocks(reader, header, frames):
        rows, count = block.total, count + block.total
        if count * sensor.size > MOST_ENTRIES:
            raise OnebitError(
                f"an export holds at most 2²⁵ entries of A, "
                f"which frame {frame} passes: choose `frames`"
            )
        parts["frames"].append(np.full(rows, frame))
        parts["blocks"].append(np.full(rows, block.block))
        parts["row_numbers"].append(block.row + np.arange(rows))
        parts["lasts"].append(np.arange(rows) == rows - 1)
        parts["rows"].append((matrix.rows(block.row, rows) * unit).astype(np.int16))
        parts["codes" if dac else "thresholds"].append(block.thresholds[index])
        parts["decisions"].append(block.decisions[index] > 0)
        parts["packed"].append(np.packbits(block.decisions[index] > 0, bitorder="little"))
    if not count:
        raise OnebitError(f"{reader.path} holds no decisions of those frames")
    arrays = {name: np.concatenate(values) for name, values in parts.items()}
    first, last = int(arrays["frames"][0]), int(arrays["frames"][-1])
    constants: dict[str, int | float] = {
        "FRAME": sensor.size,
        "FIRST_FRAME": first,
        "FRAMES": last + 1 - first,
        "DECISIONS": count,
        "BYTES": len(arrays["packed"]),
        "SEED": sensor.seed,
        "ROW_UNIT": unit,
    }
    if dac:
        constants |= {"DAC_BITS": dac.bits, "DAC_LOW": dac.low, "DAC_STEP": dac.step}
        constants["CODE_SUM"] = int(arrays["codes"].sum(dtype=np.uint64)) % 2**31
    if truth:
        arrays["samples"] = _samples(sensor, truth, first, last + 1 - first)
    vectors = Vectors(sensor, arrays, constants)
    if (method := METHODS.get(header.settings.method)) and method.exports_tables:
        with LogReader(reader.path) as again, one_blas_thread():
            _add_tables(vectors, again, frames)
    return vectors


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
    for step in steps(read_plan(reader), reader, frames):
        tables, constants = step.estimator.firmware_tables(step.stage)
        shape = step.estimator.problem.shape
        padding = [(0, full - side) for full, side in zip(sensor.frame, shape, strict=True)]
        for name, table in tables.items():
            parts[name].append(np.pad(table.reshape(-1, *shape), [(0, 0), *padding]))
        vectors.constants.update(constants)
    for name, values in parts.items():
        vectors.arrays[name] = np.concatenate(values).reshape(-1, sensor.size).astype(np.int32)
        vectors.tables.append(name)
