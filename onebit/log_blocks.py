"""`read_log`: the raw decisions of a log, with what they were taken against."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acquisition.estimation.blocks import BlockJoiner
from acquisition.log.head import read_header
from onebit.files.paths import as_path
from protocol import limits
from protocol.declaration import Declaration
from protocol.log_reader import Damage, LogReader
from protocol.records import Block


@dataclass(frozen=True, eq=False)
class LoggedBlock:
    """One stage of one frame: bits = sign(matrix @ f − thresholds).

    Here f is the uncentred frame, flattened row by row, and padded with the centre of the range.
    """

    frame: int
    index: int  # of the stage, from 0
    matrix: NDArray[np.float64]  # q×n, read-only
    thresholds: NDArray[np.float64]
    bits: NDArray[np.int8]  # ±1


def read_log(log: str | os.PathLike[str]) -> Iterator[LoggedBlock]:
    """Read a log's raw decisions. Damage is stepped over with a Python warning.

    Parameters
    ----------
    log : path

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
        sensor = read_header(reader).sensor
    return _blocks(path, sensor)


def _blocks(path: os.PathLike[str], sensor: Declaration) -> Iterator[LoggedBlock]:
    generator, joiner = sensor.open_matrix(), BlockJoiner()
    with LogReader(path) as reader:
        for entry in reader:
            if isinstance(entry, Damage):
                text = f"bytes {entry.start:,} to {entry.stop:,} of {reader.path} are damaged"
                warnings.warn(text, stacklevel=2)
            elif isinstance(entry, Block) and (block := joiner.add(entry)):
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
