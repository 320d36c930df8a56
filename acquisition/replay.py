"""A log in the place of one end of the loop, to find where the other end departs from it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.blocks import BlockJoiner
from acquisition.plan import REQUEST_OVERHEAD
from protocol import messages, records
from protocol.errors import AcquisitionError, FormatError
from protocol.log_reader import Damage, LogReader
from protocol.messages import Ack, Compare, Decisions, End, Held, Hello, Hold, Reply, Request
from protocol.records import Block, Frames, Header


class DifferenceError(AcquisitionError):
    """The live end does not do what the log says."""


@dataclass
class LoggedBatch:
    """One batch of a log, with its blocks whole."""

    frames: Frames
    prior: dict[str, NDArray[np.float64]]
    blocks: list[Block] = field(default_factory=list)


def logged_batches(reader: LogReader, strict: bool = True) -> Iterator[LoggedBatch]:
    """Each batch in turn. If `strict`, damage or a missing end is refused when it is met."""
    batch, prior, joiner = None, dict[str, NDArray[np.float64]](), BlockJoiner()
    for entry in reader:
        match entry:
            case Damage() if strict:
                raise FormatError(f"{reader.path} is damaged at byte {entry.start:,}")
            case records.Prior() | records.Calibration():
                prior.update(entry.values)
            case Frames():
                batch, prior = LoggedBatch(entry, prior), {}
            case Block() if (
                batch and entry.frame == batch.frames.frame and (block := joiner.add(entry))
            ):
                batch.blocks.append(block)
            case records.Released() if batch:
                yield batch
                batch = None
            case records.End():
                return
    if strict:
        raise FormatError(f"{reader.path} is unfinished, so it is no reference past its last batch")
    if batch:
        yield batch


def _first_difference(
    request: Compare, what: str, live: NDArray[Any], logged: NDArray[Any], tolerance: float = 0
) -> None:
    differs = np.abs(live.astype(float) - logged) > tolerance
    if differs.any():
        member, row = np.argwhere(differs)[0]
        raise DifferenceError(
            f"frame {request.frame + int(request.members[member])}, block {request.block}, "
            f"row {request.offset + row} differs: the {what} is {live[member, row]}, "
            f"and the log has {logged[member, row]}"
        )


class LoggedSensor:
    """Gives a live controller the logged decisions, as long as it asks the logged questions."""

    def __init__(self, header: Header, batches: Iterator[LoggedBatch], tolerance: float) -> None:
        self.declaration = replace(header.sensor, max_batch=header.settings.batch)
        self.hello = Hello(versions=messages.VERSIONS, sensor=self.declaration)
        self.end: End | None = None
        self.compared = 0
        self._batches, self._batch = batches, next(batches, None)
        self._tolerance = (
            0.0
            if header.sensor.datasheet.dac
            else tolerance * header.sensor.radius(header.sensor.size)
        )
        self._rows: dict[tuple[int, int], tuple[Block, int]] = {}  # by (member, block)
        self._unasked: set[tuple[int, int]] = set()
        self._held = -1

    def answer(self, request: Request) -> Reply:
        """As the logged sensor did."""
        if isinstance(request, Compare):
            return self._compare(request)
        if isinstance(request, Hold):
            return self._hold(request)
        if isinstance(request, messages.Release) and self._unasked:
            member, block = min(self._unasked, key=lambda key: key[::-1])
            raise DifferenceError(
                f"frame {self._held + member}, block {block}, row 0 differs: "
                "the controller did not ask for it"
            )
        if isinstance(request, End):
            if not self.compared:
                raise DifferenceError(
                    "the controller has this acquisition already: give it an empty --logs folder"
                )
            self.end = request
        return Ack()

    def _hold(self, request: Hold) -> Held:
        while self._batch and self._batch.frames.frame < request.frame:
            self._batch = next(self._batches, None)
        if self._batch is None and self.declaration.shape is None:
            nothing = np.zeros(0, np.uint8)
            return Held(starts=nothing, valid=nothing.reshape(0, 1), over_range=nothing, last=True)
        if self._batch is None or self._batch.frames.frame != request.frame:
            raise DifferenceError(f"the log has no batch at frame {request.frame}")
        frames = self._batch.frames
        if len(frames.starts) > request.count:
            raise DifferenceError(
                f"the controller takes batches of {request.count}: "
                f"give it --batch {len(frames.starts)}"
            )
        if self._held != request.frame:
            self._held = request.frame
            self._rows = {
                (m, b.block): (b, i)
                for b in self._batch.blocks
                for i, m in enumerate(b.members.tolist())
            }
            self._unasked = set() if request.again else set(self._rows)
        return Held(
            starts=frames.starts, valid=frames.valid, over_range=frames.over_range, last=frames.last
        )

    def _compare(self, request: Compare) -> Decisions:
        run = slice(request.offset, request.offset + request.thresholds.shape[1])
        thresholds, decisions = [], []
        for member in request.members.tolist():
            block, index = self._rows.get((member, request.block), (None, 0))
            if block is None or run.stop > block.total or request.row != block.row + run.start:
                row = block.total if block and run.stop > block.total else run.start
                raise DifferenceError(
                    f"frame {request.frame + member}, block {request.block}, row {row} differs: "
                    "the log has no such row"
                )
            thresholds.append(block.thresholds[index, run])
            decisions.append(block.decisions[index, run])
            self._unasked.discard((member, request.block))
        what = "DAC code" if self.declaration.datasheet.dac else "threshold"
        _first_difference(request, what, request.thresholds, np.array(thresholds), self._tolerance)
        self.compared += request.thresholds.size
        return Decisions(decisions=np.array(decisions))


def ask_again(
    header: Header, batches: Iterator[LoggedBatch], hello: Hello
) -> Iterator[tuple[Request, NDArray[np.int8] | None]]:
    """The logged controller's requests, each with its decisions, cut to fit a live sensor."""
    logged, live = header.sensor, hello.sensor
    for name in ("frame", "matrix", "seed", "input_range", "norm_bound"):
        if getattr(live, name) != getattr(logged, name):
            raise DifferenceError(
                f"the sensor's {name} is {getattr(live, name)}, "
                f"and the log's is {getattr(logged, name)}"
            )
    if live.datasheet.dac != logged.datasheet.dac:
        raise DifferenceError(
            f"the sensor's DAC is {live.datasheet.dac}, and the log's is {logged.datasheet.dac}"
        )
    yield (
        messages.Welcome(
            version=1, method=header.settings.method, batch=1, blocks=header.settings.stages
        ),
        None,
    )
    total = 0
    for batch in batches:  # a frame at a time, which any sensor can hold
        for member, start in enumerate(batch.frames.starts.tolist()):
            frame = batch.frames.frame + member
            yield Hold(frame=frame, count=1, sample=start), None
            for block in batch.blocks:
                room = (live.max_message - REQUEST_OVERHEAD - 2) // block.thresholds.itemsize
                for index in np.flatnonzero(block.members == member):
                    for offset in range(0, block.total, room):
                        run = np.s_[index : index + 1, offset : offset + room]
                        request = Compare(
                            frame=frame,
                            members=np.zeros(1, np.uint16),
                            block=block.block,
                            row=block.row + offset,
                            offset=offset,
                            thresholds=block.thresholds[run],
                        )
                        total += request.thresholds.size
                        yield request, block.decisions[run]
            yield messages.Release(), None
    yield End(decisions=total), None


def check_reply(request: Request, reply: Reply, logged: NDArray[np.int8] | None) -> None:
    """Refuse decisions other than the logged ones."""
    if isinstance(request, Compare) and logged is not None:
        if not isinstance(reply, Decisions) or reply.decisions.shape != logged.shape:
            raise DifferenceError(
                f"frame {request.frame}, block {request.block}, row {request.offset} differs: "
                "the sensor gave no decisions for it"
            )
        _first_difference(request, "decision", reply.decisions, logged)
