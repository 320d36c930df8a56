"""Which frames of a batch get the next block."""

import numpy as np

from acquisition.batch import Batch
from acquisition.plan import Plan
from reconstruction.arrays import Flags, Indices
from reconstruction.estimator import Prior


class Schedule:
    """Every frame gets its T blocks, unless it reaches the target error or the limit first."""

    def __init__(self, plan: Plan, batch: Batch, prior: Prior) -> None:
        self._batch = batch
        self._has_target = plan.header.settings.target_error is not None

    def next(self) -> tuple[Indices, int] | None:
        """The frames that are furthest behind, and their next block; None when all is done."""
        return self._furthest_behind(self._unfinished() & (self._batch.blocks < self._batch.stages))

    def learnt(self) -> Prior:
        """What the next batch's schedule should know."""
        return {}

    def _unfinished(self) -> Flags:
        batch = self._batch
        if not self._has_target:
            return ~batch.exhausted
        return ~batch.exhausted & batch.off_target

    def _furthest_behind(self, wanted: Flags) -> tuple[Indices, int] | None:
        candidates = np.flatnonzero(wanted)
        if not len(candidates):
            return None
        blocks, groups = self._batch.blocks[candidates], self._batch.group[candidates]
        first = blocks.argmin()
        return candidates[(blocks == blocks[first]) & (groups == groups[first])], int(blocks[first])
