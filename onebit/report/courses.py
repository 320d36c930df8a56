"""Solve a few frames of projections again, to record how each went stage by stage."""

from dataclasses import dataclass, field

import numpy as np

from acquisition.sensor.source import Samples
from onebit.report.decoded import DecodedLog
from onebit.report.places import on_offer


@dataclass(eq=False)
class Course:
    """How one frame went. The errors are norms."""

    frame: Samples  # the true one, or else the final estimate; centred
    spent: list[float] = field(default_factory=list)  # decisions per sample so far
    predicted: list[float] = field(default_factory=list)
    true: list[float] = field(default_factory=list)  # empty without a reference
    misses: list[Samples] = field(default_factory=list)  # each threshold less its projection
    signs: list[Samples] = field(default_factory=list)


def follow_frames(one: DecodedLog) -> dict[int, Course]:
    """The course of each frame on offer, against the truth or else the estimate."""
    plan, signal, offered = one.plan, one.truth or one.estimate, on_offer(one)
    sensor, courses = plan.header.sensor, dict[int, Course]()
    for step in one.steps(solved=offered):
        assert step.estimates is not None
        assert step.errors is not None
        if (course := courses.get(int(step.frames[0]))) is None:
            top, *left = np.unravel_index(step.starts[0] - signal.first_sample, signal.shape)
            frame = signal.read(int(top), int(top) + step.extent[0])
            frame = frame[:, left[0] :][:, : step.extent[1]] if left else frame
            course = Course(frame.ravel() - sensor.centre)
            courses[int(step.frames[0])] = course
        course.spent.append((step.blocks[0] + 1) * step.counts[0] / course.frame.size)
        course.predicted.append(float(step.errors[0]))
        if one.truth:
            error = step.estimates[0] - sensor.centre - course.frame
            course.true.append(float(np.linalg.norm(error)))
        thresholds = sensor.applied(step.thresholds)[None]
        rows = step.matrix()
        if plan.correction:
            rows = plan.correction.rows(rows, None)
            thresholds = plan.correction.effective(thresholds, step.rows[0], step.decisions[None])
        held = rows.reshape(-1, *plan.held)[(slice(None), *map(slice, step.extent))]
        course.misses.append(thresholds[0] - held.reshape(len(rows), -1) @ course.frame)
        course.signs.append(step.decisions.astype(float))
    return {frame: courses[frame] for frame in offered if frame in courses}
