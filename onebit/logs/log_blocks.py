"""`read_log`: the raw decisions of a log, with what they were taken against."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acquisition.kinds.choice import read_plan
from acquisition.log.walk import LogWalk
from acquisition.planning.plan import Plan
from onebit.logs.sets import one_log
from protocol.log_format import Damage
from protocol.log_reader import LogReader
from protocol.records import Record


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
    path = one_log(log)
    with LogReader(path) as reader:  # now, so that a bad file is refused by this call
        plan = read_plan(reader, method, solving=False)
        return _blocks(path, reader.position, plan)


def _blocks(path: os.PathLike[str], position: int, plan: Plan) -> Iterator[LoggedBlock]:
    sensor = plan.header.sensor
    with LogReader(path) as reader:
        reader.position = position
        for step in plan.steps(_undamaged(reader), LogWalk(plan.header)):
            taps = step.matrix()
            thresholds = sensor.applied(step.thresholds) + sensor.centre * taps.sum(axis=1)
            for i, own in step.each_block():
                matrix = taps[own]
                if taps.shape[1] < sensor.size:
                    matrix = np.zeros((len(matrix), sensor.size))
                    matrix[:, step.places[i] :][:, : taps.shape[1]] = taps[own]
                    matrix.flags.writeable = False
                frame, index = int(step.frames[i]), int(step.blocks[i])
                yield LoggedBlock(frame, index, matrix, thresholds[own], step.decisions[own])


def _undamaged(reader: LogReader) -> Iterator[Record]:
    for entry in reader:
        if isinstance(entry, Damage):
            text = f"bytes {entry.start:,} to {entry.stop:,} of {reader.path} are damaged"
            warnings.warn(text, stacklevel=2)
        else:
            yield entry
