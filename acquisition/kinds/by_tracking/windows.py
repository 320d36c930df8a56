"""Cut a stream of decisions into overlapping windows, and decode them on all cores.

A *piece* is the middle of a window: the frames between two multiples of a fixed count. So however
the decisions arrive, the controller and the decoder solve the same windows. None crosses a gap.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

from acquisition.estimation.outcome import Outcome
from acquisition.kinds.by_search.follower import SearchRun
from acquisition.kinds.by_search.setup import Search
from acquisition.kinds.by_tracking.decoding import decode_piece
from protocol.records import Frames
from reconstruction.parallel import spread
from reconstruction.tracking.smoother import MARGIN, WINDOW


def reach(plan: Search) -> int:
    """In frames, how far a piece's window may extend from any frame of that piece."""
    return 1 - (-WINDOW // plan.header.sensor.size)


class Windows:
    """Takes records in order. It leaves out the pieces of which `skip` names every part."""

    def __init__(self, plan: Search, skip: Callable[[Frames], bool] = lambda part: False) -> None:
        self._size, self._skip = plan.header.sensor.size, skip
        self._piece = max(1, (WINDOW - 2 * MARGIN) // self._size)  # frames
        self._runs: list[SearchRun] = []  # unbroken, and all that later windows need
        self.done = plan.header.first_frame  # the first frame that has had no outcome

    def add(self, run: SearchRun, at_once: int = 1) -> Iterator[Outcome]:
        """The pieces that this completes, once there are so many."""
        record, last = run.record, self._runs[-1].record if self._runs else None
        if last and not (
            record.start - last.start == last.samples == (record.frame - last.frame) * self._size
        ):
            yield from self.flush()
        if not self._runs:
            self.done = record.frame
        self._runs.append(run)
        ready = record.frame + (record.samples - MARGIN) // self._size
        if ready // self._piece - self.done // self._piece >= at_once:
            yield from self._decode(ready - ready % self._piece)

    def flush(self) -> Iterator[Outcome]:
        """The rest, since no decision follows directly."""
        if self._runs:
            yield from self._decode(_stop(self._runs[-1]))
        self._runs = []

    def _decode(self, stop: int) -> Iterator[Outcome]:
        edges = range(self.done - self.done % self._piece + self._piece, stop, self._piece)
        pieces = [range(*ends) for ends in pairwise([self.done, *edges, stop])]
        solved: dict[range, list[Outcome]] = {}

        def solve(piece: range) -> None:
            near = self._near(piece.start, piece.stop)
            parts = [
                (run, frames)
                for run in near
                if (
                    frames := range(
                        max(run.wanted.start, piece.start), min(run.wanted.stop, piece.stop)
                    )
                )
            ]
            if not all(self._skip(run.outcome.only(frames).record) for run, frames in parts):
                solved[piece] = decode_piece(near, piece, parts)

        spread(solve, pieces)
        self.done, self._runs = stop, self._near(stop, _stop(self._runs[-1]))
        for piece in pieces:
            yield from solved.get(piece, ())

    def _near(self, start: int, stop: int) -> list[SearchRun]:
        margin = -(-MARGIN // self._size)
        return [
            r for r in self._runs if _stop(r) > start - margin and r.record.frame < stop + margin
        ]


def _stop(run: SearchRun) -> int:
    return run.record.frame + len(run.outcome.decisions)
