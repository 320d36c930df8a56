"""`decode`: an estimate from a log alone."""

import os
from collections.abc import Iterator, Sequence
from math import prod
from pathlib import Path
from typing import Any

from acquisition.calibration_file import measured_part
from acquisition.decoder import Decoder
from acquisition.estimation.troubles import Trouble
from acquisition.geometry import frame_count
from acquisition.kinds.choice import read_plan
from acquisition.log import names
from acquisition.log.follower import Follower
from acquisition.log.walk import EVERY_FRAME, frames_asked
from onebit.feedback.monitoring import Progress, ignore
from onebit.files.paths import as_path
from onebit.logs.sets import labelled, logs_in
from onebit.results.estimate import Estimate
from onebit.results.result import Collector, Result
from onebit.results.summary import Summary, summarise
from onebit.workers.cluster import Cluster
from protocol.errors import OnebitError
from protocol.log_reader import LogReader
from reconstruction.parallel import one_blas_thread


def decode(
    log: str | os.PathLike[str] | Sequence[Any],
    method: object = None,
    *,
    frames: range | None = None,
    dictionary: object = None,
    calibration: object = None,
    join: bool = False,
    scheduler: str | None = None,
) -> Result | Any:
    """Rebuild the estimate from a log alone.

    Parameters
    ----------
    log : path, or list of paths
        A list, or the name of a set of channels, gives a dict with a `Result` for each.
    method : str or class, optional
        Another method that can read this log; or your own, if that made it.
    frames : range, optional
        Solve only these frames.
    dictionary : str or array, optional
        Another dictionary. Another method takes its own default, unless the log's was chosen.
    calibration : Calibration or path, optional
        Of the converter that made the log, in place of any that the log holds.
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

    def one(path: Path) -> Result:
        with LogReader(path) as reader:
            decoding = Decoding(reader, method, frames, dictionary, calibration)
            collector = Collector(Estimate(decoding.plan.header, from_start=decoding.from_start))
            cluster = None if scheduler is None else Cluster(scheduler)
            follower = Follower(0) if join else None
            return collector.result(decoding.into(collector, follower, cluster))

    paths = logs_in(log)
    if not isinstance(log, list | tuple) and paths == [as_path(log, "log")]:
        return one(paths[0])
    return {label: one(path) for label, path in labelled(paths).items()}


class Decoding:
    """One pass of the decoder over a log on disk."""

    def __init__(
        self,
        reader: LogReader,
        method: object,
        frames: range | None,
        dictionary: object = None,
        calibration: object = None,
    ) -> None:
        self._reader, self.plan = reader, read_plan(reader, method, dictionary)
        if part := measured_part(calibration):
            self.plan = self.plan.with_calibration(part)
        self._header, self._decoder = self.plan.header, Decoder(self.plan, frames_asked(frames))
        self.from_start = self._header.first_frame == 0 and self._decoder.frames.start == 0

    def into(
        self,
        sink: Estimate | Collector,
        follower: Follower | None = None,
        cluster: Cluster | None = None,
        progress: Progress = ignore,
    ) -> Summary:
        """Solve each batch in turn. With a follower, also those to be written, in any part."""
        decoder, reader, totals = self._decoder, self._reader, self._decoder.totals
        entries = follower.entries(reader, self._header) if follower else reader
        with one_blas_thread():
            for outcome in decoder.outcomes(entries, cluster.in_order if cluster else None):
                sink.put(outcome)
                progress(totals.frames, self._expected_frames(), f"{totals.frames:,} frames")
        decoder.settle(0 if follower else reader.size - reader.position)
        totals.notes.extend(self._other_parts(follower is not None))
        lost_part = bool(follower and decoder.end and decoder.end.continued)
        summary = summarise(self.plan, totals, decoder.complete and not lost_part)
        if summary.decisions == 0:
            cause = "; ".join(summary.warnings) or "there are no such frames in it"
            raise OnebitError(f"nothing can be decoded from {reader.path}: {cause}")
        sink.settle(self._length())
        return summary

    def _expected_frames(self) -> int | None:
        sensor, wanted = self._header.sensor, self._decoder.frames
        if sensor.shape is None:
            return None
        stop = min(wanted.stop, frame_count(sensor.shape, sensor.frame))
        return max(0, stop - max(wanted.start, self._header.first_frame))

    def _length(self) -> int:
        """The signal's, if that is known and the estimate should reach it; or else 0."""
        end, shape = self._decoder.end, self._header.sensor.shape
        if self._decoder.frames.stop != EVERY_FRAME.stop or (end and end.continued):
            return 0
        return prod(shape) if shape else end.length if end else 0

    def _other_parts(self, joined: bool) -> Iterator[Trouble]:
        """Say what else there is of a log that rolled over."""
        part, end = self._header.part, self._decoder.end
        log = names.first_part(self._reader.path, part)
        if part > 1:
            which = f"part {part} of {log.name}"
            yield Trouble("later_part", size=self._header.first_frame, cause=which)
        if end and end.continued and joined:
            yield Trouble("lost_part", size=end.frames)
        elif end and end.continued:
            yield Trouble("unread_part", size=part, cause=names.part_path(log, part + 1).name)
