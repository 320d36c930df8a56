"""The sensor, as a state machine without I/O: a request in, a reply out.

It alone sees the signal. Of what it computes from a frame, only the decisions and one over-range
flag leave it.
"""

import hashlib
import secrets
from dataclasses import replace
from math import isqrt, prod

import numpy as np

from acquisition.options import SensorOptions
from acquisition.sensor.comparator import comparator_for, datasheet_of
from acquisition.sensor.front_end import FrontEnd
from acquisition.sensor.source import Samples, Source, cut_recording, cut_stream, survey
from protocol import limits, matrix, messages
from protocol.declaration import Declaration
from protocol.errors import FormatError, OnebitError
from protocol.messages import Ack, Compare, Decisions, End, Held, Hold, Lost, Reply, Request

DEFAULT_FRAME = (64, 8)  # samples, and a tile's side
_WHOLE_SAMPLES = 256  # a signal this short is one frame
_HELD_SAMPLES, _LIVE_SAMPLES = 2**22, 4096


def declare(
    source: Source,
    options: SensorOptions,
    *,
    name: str,
    rate: float | None = None,
    unit: str = "",
    default_frame: tuple[int, int] = DEFAULT_FRAME,
) -> Declaration:
    """Check a source against the options, and resolve what they leave open."""
    shape, input_range, digest = source.shape, options.input_range, None
    frame = _frame_shape(shape, options.frame, default_frame)
    limits.check("the number of samples in a frame", prod(frame), 1, limits.FRAME_SAMPLES)
    if shape is not None:
        extremes, digest = survey(source, shape)
        input_range = input_range or (extremes if options.norm_bound is None else None)
    elif input_range is None and options.norm_bound is None:
        raise OnebitError("live input has no known extremes: give input_range")
    held = _HELD_SAMPLES if shape else min(rate or _LIVE_SAMPLES, _HELD_SAMPLES)  # a second's worth
    declaration = Declaration(
        name=name,
        frame=frame,
        input_range=input_range,
        norm_bound=options.norm_bound,
        matrix=options.matrix,
        seed=options.seed,
        matrix_digest=0,
        max_batch=max(1, int(held) // prod(frame)),
        max_message=limits.MESSAGE_BYTES,
        shape=shape,
        source_digest=digest,
        rate=rate,
        unit=unit,
    )
    generator = matrix.MeasurementMatrix(options.matrix, options.seed, declaration.size)
    datasheet = datasheet_of(options.front_end, declaration.radius(declaration.size))
    if digest and options.front_end is not None:  # one log never mixes two front ends
        known = (
            options.front_end
            if isinstance(options.front_end, FrontEnd)
            else type(options.front_end)
        )
        digest = hashlib.sha256(digest + repr(known).encode()).digest()
    return replace(
        declaration, matrix_digest=generator.digest(), datasheet=datasheet, source_digest=digest
    )


def fit_to_dictionary(
    options: SensorOptions, shape: tuple[int, ...], size: int | None
) -> SensorOptions:
    """Unless the frame is given, take it from a user's own dictionary of `size` rows."""
    if size is None or options.frame is not None or size == prod(shape) <= _WHOLE_SAMPLES:
        return options
    return replace(options, frame=size if len(shape) == 1 else isqrt(size))


def _frame_shape(
    shape: tuple[int, ...] | None, side: int | None, default: tuple[int, int]
) -> tuple[int, ...]:
    if shape is None:
        return (side or default[0],)
    if side is not None:
        return (side,) * len(shape)
    if prod(shape) <= _WHOLE_SAMPLES:
        return shape
    return tuple(min(extent, default[len(shape) - 1]) for extent in shape)


class Sensor:
    """Holds a batch of frames and answers the controller's questions about them."""

    def __init__(self, source: Source, declaration: Declaration, front_end: object = None) -> None:
        self.declaration = declaration
        instance = 0 if declaration.source_digest else 1 + secrets.randbits(30)
        self.hello = messages.Hello(
            versions=messages.VERSIONS, sensor=declaration, instance=instance
        )
        self.clipped = 0  # samples outside the range
        self.end: End | None = None
        self._source = source
        self._comparator = comparator_for(front_end, declaration)
        self._matrix = declaration.open_matrix()
        self._first = -1  # of the held frames
        self._frames: Samples = np.zeros((0, declaration.size))
        self._held: Held | None = None
        self._next_sample: int | None = None  # of a live stream

    def answer(self, request: Request) -> Reply:
        """Act on one request."""
        match request:
            case Compare():
                return self._compare(request)
            case Hold():
                return self._hold(request)
            case messages.Welcome() if request.version not in messages.VERSIONS:
                raise FormatError(f"the controller chose the unknown version {request.version}")
            case End():
                self.end = request
            case messages.Release():
                self._held = None
        return Ack()

    def _hold(self, request: Hold) -> Held | Lost:
        held, count = self._held, len(self._frames)
        enough = held and (count == request.count or (held.last and count < request.count))
        if held and enough and self._first == request.frame:
            return held
        sensor = self.declaration
        limits.check("the number of frames to hold", request.count, 1, sensor.max_batch)
        gap = False
        if sensor.shape is not None:
            cut = cut_recording(
                self._source,
                sensor.shape,
                sensor.frame,
                request.frame,
                request.count,
                sensor.centre,
            )
        elif request.again:
            return Lost()
        else:
            # After a restart nobody knows how much went by. A frame's worth marks the place.
            gap = request.sample > 0 and self._next_sample != request.sample
            sample = request.sample + gap * sensor.size
            cut = cut_stream(self._source, sensor.size, sample, request.count, sensor.centre)
            self._next_sample = sample + int(cut.valid.sum())
        over_range = self._limit(cut.frames)
        self._first, self._frames = request.frame, cut.frames
        self._frames -= sensor.centre
        self._held = Held(
            starts=cut.starts.astype(np.uint64),
            valid=cut.valid.astype(np.uint16),
            over_range=over_range.astype(np.uint8),
            last=cut.last,
            gap=gap,
        )
        return self._held

    def _limit(self, frames: Samples) -> np.typing.NDArray[np.bool_]:
        """Clip frames to the range in place, and say which were over it."""
        sensor = self.declaration
        if sensor.input_range is None:
            norms = np.sqrt(np.einsum("ij,ij->i", frames, frames))
            return np.asarray(norms > sensor.radius(sensor.size) * (1 + 1e-12))
        low, high = sensor.input_range
        outside = (frames < low) | (frames > high)
        if count := int(np.count_nonzero(outside)):
            self.clipped += count
            np.clip(frames, low, high, out=frames)
        return np.asarray(outside.any(axis=1))

    def _compare(self, request: Compare) -> Decisions | Lost:
        members, rows = request.members, request.thresholds.shape[1]
        if self._held is None or request.frame != self._first:
            return Lost()
        if members.max() >= len(self._frames):
            raise FormatError("the controller asked about a frame beyond the batch")
        limits.check(
            "the number of entries of A in a request",
            rows * self.declaration.size,
            1,
            limits.BLOCK_ENTRIES,
        )
        everyone = len(members) == len(self._frames)
        frames = self._frames if everyone else self._frames[members]
        matrix = self._matrix.rows(request.row, rows)
        return Decisions(decisions=self._comparator.decide(frames, matrix, request))
