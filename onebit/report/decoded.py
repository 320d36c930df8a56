"""The numbers behind a report on one log."""

import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from acquisition.estimation.totals import name_frames
from acquisition.kinds.by_projection.plan import Plan
from acquisition.kinds.by_projection.steps import steps
from acquisition.kinds.by_search.planner import SearchPlan
from acquisition.kinds.by_search.steps import search_runs
from acquisition.kinds.choice import read_header, read_plan
from acquisition.sensor.source import Samples, check_finite
from onebit.files.recording import Recording
from onebit.logs.decoding import decode
from onebit.results.result import Result
from onebit.results.scoring import reference_warnings, score
from protocol.errors import OnebitError
from protocol.log_reader import LogReader
from protocol.records import Converted, Frames, Header
from reconstruction.methods import able_to_decode
from reconstruction.own_method import OWN
from reconstruction.parallel import one_blas_thread

FRAMES_SPREAD, _FRAMES_WORST, _FRAMES_WARNED = 15, 5, 40  # that are followed stage by stage
_UNEXPLAINED = "the true error is"
_FAR_ABOVE = 3.0  # a true error over its prediction; for one frame, twice that


@dataclass
class Course:
    """How one frame went, stage by stage."""

    radius: float
    spent: list[float] = field(default_factory=list)  # decisions per sample so far
    predicted: list[float] = field(default_factory=list)
    true: list[float] = field(default_factory=list)  # empty without a reference
    misses: list[Samples] = field(default_factory=list)  # each threshold less its projection
    signs: list[Samples] = field(default_factory=list)


@dataclass(frozen=True)
class SearchCourse:
    """How a search went. Both arrays are shaped like the estimate, with NaN where it has."""

    guesses: Samples
    decisions: Samples


@dataclass(frozen=True)
class DecodedLog:
    """One log, decoded."""

    label: str  # tells it from the other logs on the page
    name: str  # of its file, with as much of the path as tells it apart
    header: Header
    result: Result
    truth: Samples | None  # shaped like the estimate
    scores: dict[str, Any]
    frame_rms: Samples  # each frame's error per sample: the true one, or else as predicted
    courses: dict[int, Course] = field(default_factory=dict)  # of a few frames, the worst first
    spread: list[int] = field(default_factory=list)  # those of them that are a fair sample
    remarks: dict[int, str] = field(default_factory=dict)  # on the others
    search: SearchCourse | None = None

    @property
    def noun(self) -> str:
        """What a frame is called."""
        return "tile" if self.result.estimate.ndim == 2 else "frame"

    @property
    def is_unexplained(self) -> bool:
        """Whether the true error is far above the predicted one."""
        return any(text.startswith(_UNEXPLAINED) for text in self.result.warnings)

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


def decode_for_report(log: Path, reference: Recording | None, method: object) -> DecodedLog:
    """Decode a log, then go through a few of its frames again in slow motion."""
    with LogReader(log) as reader:
        is_own = read_header(reader).settings.method == OWN
    stand_in = is_own and method is None
    method = able_to_decode(OWN)[0] if stand_in else method
    result, truth, scores = decode(log, method), None, {}
    if stand_in:
        result.warnings.append(
            f"the log is of your own method, but this is how {method} decodes it: give your method"
        )
    with LogReader(log) as reader, one_blas_thread():
        plan = read_plan(reader, method)
        sensor, first, shape = plan.header.sensor, result.first_sample, result.estimate.shape
        if reference is not None:
            if sensor.shape not in (None, reference.shape) or reference.shape[0] < first + shape[0]:
                raise OnebitError(
                    f"the reference has shape {reference.shape}, which does not fit {log}"
                )
            result.warnings.extend(reference_warnings(reference, sensor))
            truth = reference.read(first, first + shape[0])
            check_finite(truth, first)
            scores = score(reference, Recording.of(result.estimate), first)
        errors = _frame_errors(log, plan.header, result, truth)
        one = DecodedLog(
            result.method, os.path.abspath(log), plan.header, result, truth, scores, errors
        )
        if isinstance(plan, SearchPlan):
            return replace(one, search=_follow_search(plan, reader, result))
        return _follow_frames(one, plan, reader)


def _frame_errors(log: Path, header: Header, result: Result, truth: Samples | None) -> Samples:
    """Each frame's rms error. With the truth, it warns where that is far above the prediction."""
    count, shape, sides = len(result.predicted_error), result.estimate.shape, header.sensor.frame
    if len(shape) == 2:
        rows, columns = np.ogrid[: shape[0], : shape[1]]
        owners = rows // sides[0] * -(-shape[1] // sides[1]) + columns // sides[1]
    else:
        owners = np.searchsorted(_starts(log, header, result), np.arange(shape[0]), "right") - 1
    owners = owners - header.first_frame * (len(shape) == 2)
    there = ~np.isnan(result.estimate) & (owners >= 0) & (owners < count)
    roots = np.sqrt(np.maximum(np.bincount(owners[there], minlength=count), 1))
    if truth is None:
        return np.asarray(result.predicted_error / roots)
    true = np.sqrt(np.bincount(owners[there], (result.estimate - truth)[there] ** 2, count))
    known = np.isfinite(result.predicted_error)
    predicted = result.predicted_error + 1e-14 * roots * np.abs(truth).max()
    ratio = np.linalg.norm(true[known]) / (np.linalg.norm(predicted[known]) + 1e-300)
    if ratio > _FAR_ABOVE:
        result.warnings.append(
            f"{_UNEXPLAINED} {ratio:.3g} times the predicted one: the reference is another "
            "signal, or the parts have faults beyond their datasheet"
        )
    elif len(far := header.first_frame + np.flatnonzero(true > 2 * _FAR_ABOVE * predicted)):
        frames = name_frames(range(frame, frame + 1) for frame in far.tolist())
        result.warnings.append(f"{frames}: the true error is far above the predicted one")
    return np.where(np.isnan(result.predicted_error), np.nan, true / roots)


def _starts(log: Path, header: Header, result: Result) -> Samples:
    """Where each frame of a 1-D signal starts in the estimate. A gap moves all later ones."""
    n, count = header.sensor.size, len(result.predicted_error)
    starts = n * np.arange(count, dtype=float)
    with LogReader(log) as reader:
        for record in reader if header.sensor.shape is None else ():
            if isinstance(record, Frames | Converted):
                first = int(record.starts[0]) if isinstance(record, Frames) else record.start
                if 0 <= (place := record.frame - header.first_frame) < count:
                    starts[place:] += first - result.first_sample - starts[place]
    return starts


def _follow_frames(one: DecodedLog, plan: Plan, reader: LogReader) -> DecodedLog:
    """Add the courses of the worst frames, of those named in warnings, and of a fair sample."""
    result, sensor, offset = one.result, plan.header.sensor, plan.header.first_frame
    known = offset + np.flatnonzero(result.frame_decisions)
    spread = sorted(set(known[np.linspace(0, len(known) - 1, FRAMES_SPREAD).astype(int)].tolist()))
    worst = known[np.argsort(-np.nan_to_num(one.frame_rms[known - offset]), kind="stable")]
    remarks = {int(worst[0]): ", the worst"}
    if len(known) > FRAMES_SPREAD:
        remarks |= dict.fromkeys(worst[1:_FRAMES_WORST].tolist(), ", among the worst")
    for named in _named_in(result.warnings):
        remarks[named] = remarks.get(named, "") + ", in a warning"
    order = [*remarks, *(frame for frame in spread if frame not in remarks)]
    courses: dict[int, Course] = {}
    for step in steps(plan, reader, sorted(order)):
        problem = step.estimator.problem
        corner = np.unravel_index(step.start - result.first_sample, result.estimate.shape)
        where = tuple(slice(c, c + side) for c, side in zip(corner, problem.shape, strict=True))
        frame = (result.estimate if one.truth is None else one.truth)[where].ravel() - sensor.centre
        course = courses.setdefault(step.frame, Course(problem.radius))
        course.spent.append((step.block.block + 1) * step.block.total / problem.size)
        course.predicted.append(step.predicted_error)
        if one.truth is not None:
            course.true.append(float(np.linalg.norm(step.estimate - frame)))
        thresholds = sensor.applied(step.block.thresholds)
        if plan.correction:
            thresholds = plan.correction.effective(thresholds, step.block.row, step.block.decisions)
        course.misses.append(thresholds[0] - step.stage.matrix @ frame)
        course.signs.append(step.block.decisions[0].astype(float))
    courses = {frame: courses[frame] for frame in order if frame in courses}
    return replace(one, courses=courses, spread=spread, remarks=remarks)


def _named_in(warnings: list[str]) -> list[int]:
    """The frames that warnings name; if they are too many, first the ends of each range."""
    heads = (text.partition(":")[0] for text in warnings if re.match(r"frames? \d", text))
    pairs = (
        pair for head in heads for pair in re.findall(r"(\d+)(?:-(\d+))?", head.split(" and")[0])
    )
    ranges = [range(int(first), int(last or first) + 1) for first, last in pairs]
    ends = [frame for each in ranges for frame in (each[0], each[-1])]
    inner = [frame for each in ranges for frame in each[:_FRAMES_WARNED]]
    return sorted(list(dict.fromkeys([*ends, *inner]))[:_FRAMES_WARNED])


def _follow_search(plan: SearchPlan, reader: LogReader, result: Result) -> SearchCourse:
    guesses, decisions = np.full((2, len(result.estimate)), np.nan)
    for run in search_runs(plan, reader):
        start = run.record.start - result.first_sample
        place = slice(start, start + run.record.samples)
        guesses[place] = plan.grid.values(run.trace.guesses) + plan.header.sensor.centre
        decisions[place] = run.trace.counts
    return SearchCourse(guesses, decisions)
