"""Join the runs of rows in a log back into whole blocks."""

from dataclasses import replace

import numpy as np

from protocol.records import Block


class BlockJoiner:
    """Collects the runs of one block. They follow each other, so it needs only the latest."""

    def __init__(self) -> None:
        self._runs: list[Block] = []

    @property
    def unfinished(self) -> Block | None:
        """The latest run of a block that is not yet whole."""
        return self._runs[-1] if self._runs else None

    def add(self, run: Block) -> Block | None:
        """The whole block, once this run completes it. A block that lost a run is dropped."""
        if run.offset == 0:
            self._runs = [run]
        elif self._runs and _follows(run, self._runs[-1]):
            self._runs.append(run)
        else:
            self._runs = []
        if not self._runs or rows_done(run) < run.total:
            return None
        runs, self._runs = self._runs, []
        if len(runs) == 1:
            return run
        return replace(
            runs[0],
            thresholds=np.hstack([part.thresholds for part in runs]),
            decisions=np.hstack([part.decisions for part in runs]),
        )


def rows_done(run: Block) -> int:
    """How many of the block's rows are answered after this run."""
    return int(run.offset + run.thresholds.shape[1])


def _follows(run: Block, before: Block) -> bool:
    return (
        (run.frame, run.block, run.total) == (before.frame, before.block, before.total)
        and run.offset == rows_done(before)
        and run.row - run.offset == before.row - before.offset
        and np.array_equal(run.members, before.members)
    )
