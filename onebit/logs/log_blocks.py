"""`read_log`: the raw decisions of a log, with what they were taken against."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acquisition.kinds.by_search.planner import SearchPlan
from acquisition.kinds.by_search.steps import search_runs
from acquisition.kinds.choice import read_header, search_plan
from acquisition.log.blocks import BlockJoiner
from onebit.files.paths import as_path
from protocol import limits
from protocol.declaration import Declaration
from protocol.log_reader import Damage, LogReader
from protocol.records import Block, Header, Record


@dataclass(frozen=True, eq=False)
class LoggedBlock:
    """One stage of one frame: bits = sign(matrix @ f − thresholds).

    Here f is the uncentred frame, flattened row by row, and padded with the centre of the range.
    Under a search a block is one sample's decisions, and each row is the identity's row `index`.
    """

    frame: int
    index: int  # of the stage, from 0
    matrix: NDArray[np.float64]  # q×n, read-only
    thresholds: NDArray[np.float64]
    bits: NDArray[np.int8]  # ±1


def read_log(log: str | os.PathLike[str], method: object = None) -> Iterator[LoggedBlock]:
    """Read a log's raw decisions. Damage is stepped over with a Python warning.

    Parameters
    ----------
    log : path
    method : class, optional
        Your own search, if the log is of one, since only it can give the thresholds.

    Returns
    -------
    iterator of LoggedBlock
        Every whole block, in the order of the log.

    Examples
    --------
    >>> signal = np.arange(8)
    >>> _ = onebit.acquire(signal, method="linear", log="ramp.oblog")
    >>> block = next(onebit.read_log("ramp.oblog"))
    >>> np.array_equal(block.matrix @ signal >= block.thresholds, block.bits > 0)
    True
    """
    path = as_path(log, "log")
    with LogReader(path) as reader:  # now, so that a bad file is refused by this call
        header = read_header(reader)
    if header.settings.search:
        return _samples(path, search_plan(header, method))
    return _blocks(path, header.sensor)


def _undamaged(reader: LogReader) -> Iterator[Record]:
    for entry in reader:
        if isinstance(entry, Damage):
            text = f"bytes {entry.start:,} to {entry.stop:,} of {reader.path} are damaged"
            warnings.warn(text, stacklevel=3)
        elif not isinstance(entry, Header):
            yield entry


def _samples(path: os.PathLike[str], plan: SearchPlan) -> Iterator[LoggedBlock]:
    size = plan.header.sensor.size
    one_hot = np.eye(1, 2 * size, size)[0]
    with LogReader(path) as reader:
        for run in search_runs(plan, _undamaged(reader)):
            thresholds = plan.grid.values(run.trace.thresholds) + plan.header.sensor.centre
            for frame, index, _, own in run.samples():
                rows = np.broadcast_to(one_hot[size - index :][:size], (own.stop - own.start, size))
                yield LoggedBlock(frame, index, rows, thresholds[own], run.record.decisions[own])


def _blocks(path: os.PathLike[str], sensor: Declaration) -> Iterator[LoggedBlock]:
    generator, joiner = sensor.open_matrix(), BlockJoiner()
    with LogReader(path) as reader:
        for entry in _undamaged(reader):
            if isinstance(entry, Block) and (block := joiner.add(entry)):
                limits.check(
                    "the number of entries in a block of A",
                    block.total * sensor.size,
                    1,
                    limits.BLOCK_ENTRIES,
                )
                matrix = generator.rows(block.row, block.total)
                thresholds = sensor.applied(block.thresholds) + sensor.centre * matrix.sum(axis=1)
                for row, member in enumerate(block.members.tolist()):
                    frame = block.frame + member
                    yield LoggedBlock(
                        frame, block.block, matrix, thresholds[row], block.decisions[row]
                    )
