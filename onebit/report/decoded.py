"""The numbers behind a report on one log."""

import os
from collections.abc import Callable, Container, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from acquisition.estimation.troubles import Trouble, ranges_of
from acquisition.log.reading import read_header
from acquisition.log.walk import Entries, LogWalk
from acquisition.planning.plan import Plan
from acquisition.planning.step import Step
from acquisition.sensor.source import Samples
from onebit.files.recording import Recording
from onebit.logs.decoding import Decoding
from onebit.logs.sets import Member, member_of
from onebit.report.reducing import slices
from onebit.results.estimate_file import EstimateFile, read_estimate
from onebit.results.result import Collector, Result
from onebit.results.scoring import Moments, decibels, reference_troubles, score
from protocol.errors import OnebitError
from protocol.log_reader import LogReader
from reconstruction.methods import able_to_decode
from reconstruction.own_method import OWN

_FAR_ABOVE = 3.0  # a true error over its prediction; for one frame, twice that


@dataclass(frozen=True, eq=False)
class DecodedLog:
    """One log, decoded. Its samples stay on disk: read them by `estimate`, not from `result`."""

    name: str  # of its file, with as much of the path as tells it apart
    plan: Plan
    entries: Callable[[], Entries]  # reads its records again
    result: Result
    estimate: Recording
    truth: Recording | None  # shaped like the estimate
    scores: dict[str, Any]
    moments: Moments  # of the estimate
    frames: range  # those that the arrays with an entry for each frame cover
    frame_starts: Samples  # in the flattened signal; NaN for a missing frame
    frame_sizes: Samples
    frame_rms: Samples  # each frame's error per sample: the true one, or else as predicted
    label: str = ""  # tells it from the other logs on the page

    @property
    def is_image(self) -> bool:
        return len(self.estimate.shape) == 2

    @property
    def member(self) -> Member | None:
        """Its place in a set of channels, if it has one."""
        return member_of(self.plan.header.sensor.name)

    @property
    def noun(self) -> str:
        """What a frame is called."""
        return "tile" if self.is_image else "frame"

    @property
    def unit(self) -> str:
        return self.result.unit or "signal units"

    @property
    def snr(self) -> float | None:
        """In dB: the true one, or else as predicted. None if it is unknown."""
        if self.scores or np.isinf(self.result.predicted_error).any() or not self.moments.deviation:
            return self.scores.get("snr_db")
        return decibels(self.moments.deviation, self.result.predicted_rms_error)

    def has(self, kind: str) -> bool:
        """Whether it has this kind of trouble."""
        return any(trouble.kind == kind for trouble in self.result.troubles)

    def steps(self, solved: Container[int] | None = None) -> Iterator[Step]:
        """See `Plan.steps`."""
        return self.plan.steps(self.entries(), LogWalk(self.plan.header, self.frames), solved)


def decode_for_report(
    log: Path, reference: Recording | None, method: object, scratch: Path
) -> DecodedLog:
    """Decode a log into the file `scratch`."""
    method, troubles = method_for(log, method)
    with LogReader(log) as reader:
        decoding = Decoding(reader, method, None)
        plan, sensor, head = decoding.plan, decoding.plan.header.sensor, reader.position
        with closing(EstimateFile(scratch, plan.header, from_start=decoding.from_start)) as file:
            collector = Collector(file)
            result = collector.result(decoding.into(collector))

    def entries() -> Entries:
        with LogReader(log) as again:
            read_header(again)
            again.position = head
            yield from again

    troubles += reference_troubles(reference, sensor)
    result = replace(result, troubles=result.troubles + troubles)
    estimate = read_estimate(scratch, sensor, result.first_sample)
    return measured(log, plan, entries, result, collector, estimate, reference)


def method_for(log: Path, method: object) -> tuple[object, tuple[Trouble, ...]]:
    """The method to decode with, and a warning if it stands in for the user's own."""
    with LogReader(log) as reader:
        if read_header(reader).settings.method != OWN or method is not None:
            return method, ()
    stand_in = able_to_decode(OWN)[0]
    return stand_in, (Trouble("stand_in", cause=stand_in),)


def measured(
    log: Path,
    plan: Plan,
    entries: Callable[[], Entries],
    result: Result,
    collector: Collector,
    estimate: Recording,
    reference: Recording | None,
) -> DecodedLog:
    """Measure an estimate frame by frame, against the reference if there is one."""
    first, sensor, truth = result.first_sample, plan.header.sensor, None
    if reference is not None:
        is_short = reference.shape[0] < first + estimate.shape[0]
        if sensor.shape not in (None, reference.shape) or is_short:
            raise OnebitError(
                f"the reference has shape {reference.shape}, which does not fit {log}"
            )
        truth = replace(
            estimate, read=lambda start, stop: reference.read(first + start, first + stop)
        )
    starts = collector.frame_starts()
    frames = range(collector.first_frame, collector.first_frame + len(starts))
    present, shape, sides = np.flatnonzero(~np.isnan(starts)), estimate.shape, sensor.frame
    (sizes, squares), moments, peak = np.zeros((2, len(frames))), Moments(), 0.0
    for start, stop in slices(shape[0], width=prod(shape[1:])):
        if len(shape) == 2:
            rows, columns = np.ogrid[start:stop, : shape[1]]
            owners = rows // sides[0] * -(-shape[1] // sides[1]) + columns // sides[1] - frames[0]
        else:
            places = first + np.arange(start, stop)
            owners = present[np.searchsorted(starts[present], places, "right") - 1]
        values = estimate.read(start, stop)
        there = ~np.isnan(values)
        moments.add(values[there])
        np.add.at(sizes, owners[there], 1.0)
        if truth:
            actual = truth.read(start, stop)
            np.add.at(squares, owners[there], (values - actual)[there] ** 2)
            peak = max(peak, np.abs(actual).max())
    roots, errors = np.sqrt(np.maximum(sizes, 1)), result.predicted_error
    if truth:
        found = _beyond_prediction(np.sqrt(squares), errors + 1e-14 * roots * peak, frames[0])
        result = replace(result, troubles=(*result.troubles, *found))
        errors = np.where(np.isnan(errors), np.nan, np.sqrt(squares))
    scores = score(reference, estimate, first) if reference else {}
    whole = os.path.abspath(log), plan, entries, result, estimate, truth, scores, moments
    return DecodedLog(*whole, frames, starts, sizes, errors / roots)


def _beyond_prediction(true: Samples, predicted: Samples, first_frame: int) -> list[Trouble]:
    """From each frame's errors. A clipped frame has no prediction, so it is left out."""
    known = np.isfinite(predicted)
    ratio = float(np.linalg.norm(true[known]) / (np.linalg.norm(predicted[known]) + 1e-300))
    if ratio > _FAR_ABOVE:
        return [Trouble("unexplained", size=ratio)]
    far = tuple(ranges_of(true > 2 * _FAR_ABOVE * predicted, first_frame))
    return [Trouble("far_above", far)] if far else []
