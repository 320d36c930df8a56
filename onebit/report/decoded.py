"""The numbers behind a report on one log."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from acquisition.decoder.search_steps import search_runs
from acquisition.decoder.stepping import steps
from acquisition.estimation.search_plan import SearchPlan
from acquisition.log.head import read_header, read_plan
from acquisition.sensor.source import ArraySource, Samples, check_finite
from onebit.decoding import decode
from onebit.files.recording import Recording
from onebit.result import Result
from onebit.scoring import reference_warnings, score
from protocol.errors import OnebitError
from protocol.log_reader import LogReader
from protocol.records import Header
from reconstruction.methods import able_to_decode
from reconstruction.own_method import OWN
from reconstruction.parallel import one_blas_thread

FRAMES_SHOWN = 16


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

    name: str
    header: Header
    result: Result
    truth: Samples | None  # shaped like the estimate
    scores: dict[str, float]
    courses: dict[int, Course]  # of a few frames, spread over the signal
    search: SearchCourse | None = None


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
            scores = score(reference, Recording(shape, ArraySource(result.estimate).read), first)
        if isinstance(plan, SearchPlan):
            search = _follow_search(plan, reader, result)
            return DecodedLog(log.name, plan.header, result, truth, scores, {}, search)
        known = np.flatnonzero(result.frame_decisions)
        chosen = {
            *known[np.linspace(0, len(known) - 1, FRAMES_SHOWN - 1).astype(int)],
            result.frame_decisions.argmax(),
        }
        frames = sorted(plan.header.first_frame + int(frame) for frame in chosen)
        courses: dict[int, Course] = {}
        for step in steps(plan, reader, frames):
            problem = step.estimator.problem
            corner = np.unravel_index(step.start - first, shape)
            where = tuple(slice(c, c + side) for c, side in zip(corner, problem.shape, strict=True))
            frame = (result.estimate if truth is None else truth)[where].ravel() - sensor.centre
            course = courses.setdefault(step.frame, Course(problem.radius))
            course.spent.append((step.block.block + 1) * step.block.total / problem.size)
            course.predicted.append(step.predicted_error)
            if truth is not None:
                course.true.append(float(np.linalg.norm(step.estimate - frame)))
            course.misses.append(sensor.applied(step.thresholds) - step.rows @ frame)
            course.signs.append(step.block.decisions[0].astype(float))
    return DecodedLog(log.name, plan.header, result, truth, scores, courses)


def _follow_search(plan: SearchPlan, reader: LogReader, result: Result) -> SearchCourse:
    guesses, decisions = np.full((2, len(result.estimate)), np.nan)
    for run in search_runs(plan, reader):
        start = run.record.start - result.first_sample
        place = slice(start, start + run.record.samples)
        guesses[place] = plan.grid.values(run.trace.guesses) + plan.header.sensor.centre
        decisions[place] = run.trace.counts
    return SearchCourse(guesses, decisions)
