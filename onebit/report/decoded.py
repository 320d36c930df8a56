"""The numbers behind a report on one log."""

import os
from contextlib import closing
from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from acquisition.estimation.troubles import Trouble, ranges_of
from acquisition.kinds.choice import read_plan
from acquisition.log.reading import read_header
from acquisition.log.walk import LogWalk
from acquisition.planning.plan import Plan
from acquisition.sensor.source import Samples
from onebit.files.recording import Recording
from onebit.logs.decoding import Decoding
from onebit.report.following import Course, Guessing, follow_frames
from onebit.report.reducing import slices
from onebit.results.estimate_file import EstimateFile, read_estimate
from onebit.results.result import Collector, Result
from onebit.results.scoring import Moments, reference_troubles, score
from protocol.errors import OnebitError
from protocol.log_reader import LogReader
from protocol.records import Header
from reconstruction.methods import able_to_decode
from reconstruction.own_method import OWN
from reconstruction.parallel import one_blas_thread

FRAMES_SPREAD, _FRAMES_WORST, _FRAMES_WARNED = 15, 5, 40  # that are followed stage by stage
_FAR_ABOVE = 3.0  # a true error over its prediction; for one frame, twice that


@dataclass(frozen=True)
class DecodedLog:
    """One log, decoded. Its samples stay on disk: read them by `estimate`, not from `result`."""

    label: str  # tells it from the other logs on the page
    name: str  # of its file, with as much of the path as tells it apart
    plan: Plan
    result: Result
    estimate: Recording
    truth: Recording | None  # shaped like the estimate
    scores: dict[str, Any]
    moments: Moments  # of the estimate
    frame_rms: Samples  # each frame's error per sample: the true one, or else as predicted
    courses: dict[int, Course] = field(default_factory=dict)  # of a few frames, the worst first
    spread: list[int] = field(default_factory=list)  # those of them that are a fair sample
    remarks: dict[int, str] = field(default_factory=dict)  # on the others
    guessing: Guessing | None = None

    @property
    def header(self) -> Header:
        """The log's."""
        return self.plan.header

    @property
    def noun(self) -> str:
        """What a frame is called."""
        return "tile" if self.result.estimate.ndim == 2 else "frame"

    @property
    def is_unexplained(self) -> bool:
        """Whether the true error is far above the predicted one."""
        return any(trouble.kind == "unexplained" for trouble in self.result.troubles)

    @property
    def worst_frame(self) -> int:
        """By `frame_rms`."""
        return self.header.first_frame + int(np.nan_to_num(self.frame_rms).argmax())


def told_apart(logs: list[DecodedLog]) -> list[DecodedLog]:
    """Label each by its method; and where that is not enough, by the end of its path too."""
    paths, methods = [Path(one.name).parts for one in logs], [one.result.method for one in logs]
    depth = 1
    while len({parts[-depth:] for parts in paths}) < len(set(paths)):
        depth += 1
    names = [str(Path(*parts[-depth:])) for parts in paths]
    names = [f"{name} #{i + 1}" if names.count(name) > 1 else name for i, name in enumerate(names)]
    return [
        replace(one, name=name, label=method if methods.count(method) == 1 else f"{method}, {name}")
        for one, name, method in zip(logs, names, methods, strict=True)
    ]


def decode_for_report(
    log: Path, reference: Recording | None, method: object, scratch: Path
) -> DecodedLog:
    """Decode a log into the file `scratch`, then go through its steps again."""
    with LogReader(log) as reader:
        troubles, truth = list[Trouble](), None
        if read_header(reader).settings.method == OWN and method is None:
            method = able_to_decode(OWN)[0]
            troubles.append(Trouble("stand_in", cause=method))
        reader.position = 0
        decoding = Decoding(reader, method, None)
        plan, sensor = decoding.plan, decoding.plan.header.sensor
        with closing(EstimateFile(scratch, plan.header, from_start=decoding.from_start)) as file:
            collector = Collector(file)
            result = collector.result(decoding.into(collector))
    first, estimate = result.first_sample, read_estimate(scratch, sensor, result.first_sample)
    if reference is not None:
        stop = first + estimate.shape[0]
        if sensor.shape not in (None, reference.shape) or reference.shape[0] < stop:
            raise OnebitError(
                f"the reference has shape {reference.shape}, which does not fit {log}"
            )
        troubles += reference_troubles(reference, sensor)
        truth = replace(
            estimate, read=lambda start, stop: reference.read(first + start, first + stop)
        )
    scores = score(reference, estimate, first) if reference else {}
    moments, errors, found = _frame_errors(plan.header, result, collector, estimate, truth)
    result = replace(result, troubles=(*result.troubles, *troubles, *found))
    named = result.method, os.path.abspath(log)
    return _followed(
        DecodedLog(*named, plan, result, estimate, truth, scores, moments, errors), log, method
    )


def _frame_errors(
    header: Header, result: Result, frames: Collector, estimate: Recording, truth: Recording | None
) -> tuple[Moments, Samples, list[Trouble]]:
    """The estimate's moments, each frame's rms error, and where that is unexplained."""
    count, shape, sides = len(result.predicted_error), estimate.shape, header.sensor.frame
    starts = frames.frame_starts() - result.first_sample
    present = np.flatnonzero(~np.isnan(starts))
    starts, moments, peak = starts[present], Moments(), 0.0
    sizes, squares = np.zeros((2, count))
    for start, stop in slices(shape[0], width=prod(shape[1:])):
        if len(shape) == 2:
            rows, columns = np.ogrid[start:stop, : shape[1]]
            owners = rows // sides[0] * -(-shape[1] // sides[1]) + columns // sides[1]
            owners -= header.first_frame
        else:
            owners = present[np.searchsorted(starts, np.arange(start, stop), "right") - 1]
        values = estimate.read(start, stop)
        there = ~np.isnan(values)
        moments.add(values[there])
        np.add.at(sizes, owners[there], 1.0)
        if truth:
            actual = truth.read(start, stop)
            np.add.at(squares, owners[there], (values - actual)[there] ** 2)
            peak = max(peak, np.abs(actual).max())
    roots, true = np.sqrt(np.maximum(sizes, 1)), np.sqrt(squares)
    if truth is None:
        return moments, result.predicted_error / roots, []
    known, predicted = (
        np.isfinite(result.predicted_error),
        result.predicted_error + 1e-14 * roots * peak,
    )
    ratio = float(np.linalg.norm(true[known]) / (np.linalg.norm(predicted[known]) + 1e-300))
    far = tuple(ranges_of(true > 2 * _FAR_ABOVE * predicted, header.first_frame))
    found = [Trouble("unexplained", size=ratio)] if ratio > _FAR_ABOVE else []
    errors = np.where(np.isnan(result.predicted_error), np.nan, true / roots)
    return moments, errors, found or [Trouble("far_above", far)] * bool(far)


def _followed(one: DecodedLog, log: Path, method: object) -> DecodedLog:
    """With the guesses; or the courses of the worst frames, the warned, and a fair sample."""
    with LogReader(log) as reader, one_blas_thread():
        plan, signal = read_plan(reader, method), one.truth or one.estimate
        if plan.has_guesses:
            return replace(one, guessing=Guessing(plan.steps(reader, LogWalk(plan.header)), signal))
        offset = plan.header.first_frame
        known = offset + np.flatnonzero(one.result.frame_decisions)
        places = np.linspace(0, len(known) - 1, FRAMES_SPREAD).astype(int)
        spread = sorted(set(known[places].tolist()))
        worst = known[np.argsort(-np.nan_to_num(one.frame_rms[known - offset]), kind="stable")]
        remarks = {int(worst[0]): ", the worst"}
        if len(known) > FRAMES_SPREAD:
            remarks |= dict.fromkeys(worst[1:_FRAMES_WORST].tolist(), ", among the worst")
        for named in _named_in(one.result.troubles):
            remarks[named] = remarks.get(named, "") + ", in a warning"
        order = [*remarks, *(frame for frame in spread if frame not in remarks)]
        steps = plan.steps(reader, LogWalk(plan.header), solved=set(order))
        courses = follow_frames(plan, steps, signal, is_true=one.truth is not None)
    courses = {frame: courses[frame] for frame in order if frame in courses}
    return replace(one, courses=courses, spread=spread, remarks=remarks)


def _named_in(troubles: tuple[Trouble, ...]) -> list[int]:
    """Their frames; if those are too many, first the ends of each range."""
    ranges = [each for trouble in troubles for each in trouble.frames[:_FRAMES_WARNED]]
    ends = [frame for each in ranges for frame in (each[0], each[-1])]
    inner = [frame for each in ranges for frame in each[:_FRAMES_WARNED]]
    return sorted(list(dict.fromkeys([*ends, *inner]))[:_FRAMES_WARNED])
