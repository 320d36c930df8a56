"""`decode`: an estimate from a log alone."""

import os
from collections.abc import Iterator

from acquisition.decoder import EVERY_FRAME, Decoder, read_plan
from acquisition.follower import Follower
from acquisition.outcome import Outcome
from acquisition.source import frame_count
from onebit.files.paths import as_path
from onebit.result import Collector, Result
from protocol.errors import OnebitError
from protocol.log_reader import LogReader
from reconstruction.methods import OWN
from reconstruction.parallel import one_blas_thread


def decode(
    log: str | os.PathLike[str], method: object = None, *, frames: range | None = None
) -> Result:
    """Rebuild the estimate from a log, with the logged method or another that can read it.

    `frames` solves only that range. An unfinished or damaged log gives what can be trusted, with
    `complete` false and the reasons in `warnings`; one with nothing to give raises `OnebitError`.
    """
    with LogReader(as_path(log, "log")) as reader:
        decoding = Decoding(reader, method, frames)
        collector = Collector(decoding.header, decoding.from_start)
        for outcome in decoding.outcomes():
            collector.put(outcome)
    decoder = decoding.decoder
    return collector.result(decoder.tally, decoding.method, decoder.complete, decoding.to_end)


class Decoding:
    """One pass of the decoder over a log on disk."""

    def __init__(self, reader: LogReader, method: object, frames: range | None) -> None:
        if frames is not None and not (
            isinstance(frames, range) and frames.step == 1 and 0 <= frames.start < frames.stop
        ):
            raise OnebitError(f"frames must be a range(A, B) with 0 ≤ A < B, not {frames!r}")
        self._reader = reader
        plan = read_plan(reader, method)
        self.header = plan.header
        self.method = OWN if callable(method) else str(method or plan.header.settings.method)
        self.decoder = Decoder(plan, frames or EVERY_FRAME)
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
    def to_end(self) -> bool:
        """Whether the estimate should reach the signal's end."""
        end = self.decoder.end
        return self.decoder.frames.stop == EVERY_FRAME.stop and not (end and end.continued)

    def outcomes(self, follower: Follower | None = None) -> Iterator[Outcome]:
        """Each batch in turn. With a follower, also those still to be written, in any part."""
        decoder, reader = self.decoder, self._reader
        with one_blas_thread():
            yield from decoder.feed(follower.entries(reader, self.header) if follower else reader)
            yield from decoder.finish(0 if follower else reader.size - reader.position)
        if decoder.tally.decisions == 0:
            cause = "; ".join(decoder.tally.warnings) or "there are no such frames in it"
            raise OnebitError(f"nothing can be decoded from {reader.path}: {cause}")
