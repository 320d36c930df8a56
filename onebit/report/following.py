"""Go through a decoded log's steps again, for the figures that show the method at work."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from acquisition.planning.plan import Plan
from acquisition.planning.step import Step
from acquisition.sensor.source import Samples
from onebit.files.recording import Recording
from onebit.report.reducing import extremes
from reconstruction.arrays import Indices

GUESSES, _STRETCHES = 6000, 1200


@dataclass
class Course:
    """How one frame went, stage by stage."""

    radius: float
    frame: Samples  # the true one, or else the final estimate; centred
    spent: list[float] = field(default_factory=list)  # decisions per sample so far
    predicted: list[float] = field(default_factory=list)
    true: list[float] = field(default_factory=list)  # empty without a reference
    misses: list[Samples] = field(default_factory=list)  # each threshold less its projection
    signs: list[Samples] = field(default_factory=list)


def follow_frames(
    plan: Plan, steps: Iterable[Step], signal: Recording, is_true: bool
) -> dict[int, Course]:
    """The course of each frame of these solved steps, against the truth or the estimate."""
    sensor, courses = plan.header.sensor, dict[int, Course]()
    for step in steps:
        assert step.estimates is not None
        assert step.errors is not None
        if (course := courses.get(int(step.frames[0]))) is None:
            top, *left = np.unravel_index(step.starts[0] - signal.first_sample, signal.shape)
            frame = signal.read(int(top), int(top) + step.extent[0])
            frame = frame[:, left[0] :][:, : step.extent[1]] if left else frame
            course = Course(sensor.radius(frame.size), frame.ravel() - sensor.centre)
            courses[int(step.frames[0])] = course
        course.spent.append((step.blocks[0] + 1) * step.counts[0] / course.frame.size)
        course.predicted.append(float(step.errors[0]))
        if is_true:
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
    return courses


class Guessing:
    """What a method that guesses each sample expected, and what each cost."""

    def __init__(self, steps: Iterable[Step], signal: Recording) -> None:
        length = signal.shape[0]
        self.places: Indices = extremes(signal, GUESSES)  # of the samples whose guesses are kept
        self.guesses = np.full(len(self.places), np.nan)
        self.firsts = np.arange(0, length, width := max(8, length // _STRETCHES))  # of stretches
        self.worst = np.full(len(self.firsts), np.nan)
        self.histogram = np.zeros(1, np.int64)  # samples, by their decisions
        spent, samples = np.zeros((2, len(self.firsts)))
        for step in steps:
            assert step.guesses is not None
            at = step.starts - signal.first_sample
            own = slice(*np.searchsorted(self.places, [at[0], at[-1] + 1]))
            self.guesses[own] = step.guesses[self.places[own] - at[0]]
            np.fmax.at(self.worst, at // width, step.counts.astype(float))
            spent += np.bincount(at // width, step.counts, len(spent))
            samples += np.bincount(at // width, minlength=len(spent))
            more = np.bincount(step.counts, minlength=len(self.histogram))
            self.histogram = more + np.pad(self.histogram, (0, len(more) - len(self.histogram)))
        self.mean = spent / np.where(samples, samples, np.nan)
