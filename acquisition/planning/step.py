"""`Step`: a log's decisions in one form, whichever kind of converter took them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.arrays import Indices, Matrix, Signs, Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class Step:
    """Some blocks, in the order taken. A block is a run of decisions on what the sensor holds.

    That is a frame under projections, and one sample under a search.
    """

    batch: int  # the first frame of the batch that they belong to
    extent: tuple[int, ...]  # of what is held, without padding

    # For each block:
    frames: Indices
    blocks: Indices  # its number within its frame
    places: Indices  # where in the frame the held samples begin
    starts: Indices  # and where in the flattened signal
    counts: Indices  # of decisions

    # For each decision:
    rows: Indices  # how many came before it since the hold
    thresholds: NDArray[Any]  # DAC codes, or thresholds for the centred samples
    decisions: Signs
    matrix: Callable[[], Matrix]  # its tap weights on the held samples, padding included

    # For each block, if the log was solved:
    estimates: Matrix | None = None  # of the held samples, after it
    errors: Vector | None = None  # predicted, of that estimate's norm
    guesses: Vector | None = None  # of a sample before its first decision, if the method has any

    # For an export: the method's own arrays and constants.
    tables: Callable[[], dict[str, NDArray[Any]]] = dict
    constants: dict[str, int] = field(default_factory=dict)
    # For an import: each column that the decisions alone fix, and how far a bench's may be off.
    implied: Callable[[], dict[str, tuple[NDArray[Any], float]]] = dict

    def each_block(self) -> Iterator[tuple[int, slice]]:
        """Each block's index, and its decisions."""
        ends = np.append(0, np.cumsum(self.counts)).tolist()
        return ((i, slice(ends[i], ends[i + 1])) for i in range(len(self.counts)))

    def for_each_decision(self, of_blocks: NDArray[Any]) -> NDArray[Any]:
        """An array with an entry for each block, repeated for its decisions."""
        return np.repeat(of_blocks, self.counts, axis=0)


def by_frame(steps: Iterable[Step]) -> Iterator[Step]:
    """The frames of a batch take turns in a log. This gives one frame after another."""
    for _, batch in groupby(steps, lambda step: step.batch):
        yield from sorted(batch, key=lambda step: int(step.frames[0]))
