"""`decode`: an estimate from a log alone."""

import os
from collections.abc import Iterable, Iterator
from functools import partial
from math import prod

from acquisition.decoder.decoder import Decoder
from acquisition.estimation.outcome import Outcome
from acquisition.geometry import frame_count
from acquisition.kinds.by_projection.plan import Plan
from acquisition.kinds.by_projection.solving import BatchSolver, pieces, solve_batches
from acquisition.kinds.choice import read_plan
from acquisition.log import names
from acquisition.log.follower import Follower
from acquisition.log.walk import EVERY_FRAME, Event, frames_asked
from onebit.files.paths import as_path
from onebit.results.result import Collector, Result
from onebit.workers.cluster import Cluster
from onebit.workers.task import Died
from protocol.errors import AcquisitionError, OnebitError
from protocol.log_reader import LogReader
from reconstruction.parallel import one_blas_thread


def decode(
    log: str | os.PathLike[str],
    method: object = None,
    *,
    frames: range | None = None,
    dictionary: object = None,
    join: bool = False,
    scheduler: str | None = None,
) -> Result:
    """Rebuild the estimate from a log alone.

    Parameters
    ----------
    log : path
    method : str or class, optional
        Another method that can read this log; or your own, if that made it.
    frames : range, optional
        Solve only these frames.
    dictionary : str or array, optional
        Another dictionary. Another method takes its own default, unless the log's was chosen.
    join : bool
        Go on through the later parts of a log that rolled over.
    scheduler : str, optional
        The address of a Dask cluster, which then does the solving.

    Returns
    -------
    Result
        An unfinished or damaged log gives what can be trusted, with `complete` false and the
        reasons in `warnings`. One with nothing to give raises `OnebitError`.

    Examples
    --------
    >>> live = onebit.acquire(np.arange(200), method="linear", log="ramp.oblog")
    >>> np.array_equal(onebit.decode("ramp.oblog").estimate, live.estimate)
    True
    """
    with LogReader(as_path(log, "log")) as reader:
        decoding = Decoding(reader, method, frames, dictionary)
        collector = Collector(decoding.header, decoding.from_start)
        cluster = None if scheduler is None else Cluster(scheduler)
        for outcome in decoding.outcomes(Follower(0) if join else None, cluster):
            collector.put(outcome)
    decoder = decoding.decoder
    return collector.result(decoder.totals, decoding.method, decoding.length, decoder.complete)


class Decoding:
    """One pass of the decoder over a log on disk."""

    def __init__(
        self, reader: LogReader, method: object, frames: range | None, dictionary: object = None
    ) -> None:
        self._reader = reader
        plan = read_plan(reader, method, dictionary)
        self.header = plan.header
        self.method = plan.method_name
        self.decoder = Decoder(plan, frames_asked(frames))
        self.from_start = self.header.first_frame == 0 and self.decoder.frames.start == 0

    @property
    def frames(self) -> int | None:
        """How many frames to expect at most, if the signal's length is known."""
        sensor, wanted = self.header.sensor, self.decoder.frames
        if sensor.shape is None:
            return None
        stop = min(wanted.stop, frame_count(sensor.shape, sensor.frame))
        return max(0, stop - max(wanted.start, self.header.first_frame))

    @property
    def length(self) -> int:
        """The signal's, if that is known and the estimate should reach it; or else 0."""
        end, shape = self.decoder.end, self.header.sensor.shape
        if self.decoder.frames.stop != EVERY_FRAME.stop or (end and end.continued):
            return 0
        return prod(shape) if shape else end.length if end else 0

    def outcomes(
        self, follower: Follower | None = None, cluster: Cluster | None = None
    ) -> Iterator[Outcome]:
        """Each batch in turn. With a follower, also those still to be written, in any part."""
        decoder, reader = self.decoder, self._reader
        entries = follower.entries(reader, self.header) if follower else reader
        solve: BatchSolver = partial(_solve_on, cluster) if cluster else solve_batches
        with one_blas_thread():
            yield from decoder.outcomes(entries, solve)
        decoder.settle(0 if follower else reader.size - reader.position)
        if follower and decoder.end and decoder.end.continued:
            decoder.complete = False
        decoder.totals.notes.extend(self._other_parts(follower is not None))
        if decoder.totals.decisions == 0:
            cause = "; ".join(decoder.totals.warnings) or "there are no such frames in it"
            raise OnebitError(f"nothing can be decoded from {reader.path}: {cause}")

    def _other_parts(self, joined: bool) -> Iterator[str]:
        """Say what else there is of a log that rolled over."""
        part, end = self.header.part, self.decoder.end
        log = names.first_part(self._reader.path, part)
        if part > 1:
            first = self.header.first_frame
            yield f"this is part {part} of {log.name}: frames before {first:,} are in earlier parts"
        if end and end.continued and joined:
            yield f"the part of the log from frame {end.frames:,} on is missing"
        elif end and end.continued:
            following = names.part_path(log, part + 1).name
            yield f"only part {part} was read: the log goes on in {following}. Decode with join"


def _solve_on(cluster: Cluster, plan: Plan, events: Iterable[Event]) -> Iterator[Outcome]:
    """Send the log's records to the workers, and give their outcomes in the log's order."""
    early: dict[int, Outcome] = {}
    due = 0
    for number, outcome in cluster.map(_solve_piece, plan, enumerate(pieces(plan, events))):
        if isinstance(outcome, Died):
            raise AcquisitionError(f"cannot decode on the cluster: {outcome.reason}")
        early[number] = outcome
        while due in early:
            yield early.pop(due)
            due += 1


def _solve_piece(plan: Plan, piece: list[Event]) -> Outcome:
    (outcome,) = solve_batches(plan, piece)
    return outcome
