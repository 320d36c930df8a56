"""The report's figures of frames in slow motion."""

import numpy as np

from acquisition.sensor.source import Samples
from onebit.report.decoded import FRAMES_SPREAD, DecodedLog
from onebit.report.figures import (
    COLOURS,
    DOTS,
    Chart,
    add_line,
    coloured,
    new_figure,
    safe,
    unit_of,
)
from onebit.report.following import Course


def convergence(logs: list[DecodedLog]) -> Chart:
    """How the error falls as the decisions are spent."""
    figure, deepest = new_figure("decisions per sample", "error (dB below r)"), 0.0
    for one, label, colour in coloured(logs):
        courses = [one.courses[frame] for frame in one.spread if frame in one.courses]
        spent = np.unique(np.concatenate([course.spent for course in courses]))
        spent = spent[spent <= np.median([course.spent[-1] for course in courses]) + 1e-9]
        spent = np.append(0, spent[:: -(-len(spent) // DOTS)])
        for kind, dash in (("true", "solid"), ("predicted", "dash")):
            if getattr(courses[0], kind):
                depth = np.median([_depth(c, getattr(c, kind), spent) for c in courses], axis=0)
                add_line(figure, spent, depth, label + kind, colour, dash=dash, width=2)
                deepest = max(deepest, float(depth.max()))
    add_line(figure, [0, deepest / 6.02], [0, deepest], "6.02 dB per decision", "black", dash="dot")
    caption = (
        f"The median over a sample of up to {FRAMES_SPREAD} frames. r is the bound on a frame's "
        "norm, so 0 dB is an error as large as the largest frame. "
        "Only structure in the signal gets above the dotted line."
    )
    return Chart("Error by stage", caption, figure)


def _depth(course: Course, errors: list[float], spent: Samples) -> Samples:
    """A frame's errors in dB below r, read off at these decisions per sample."""
    below = -20 * np.log10(np.maximum(np.divide(errors, course.radius), 1e-20))
    return np.asarray(np.interp(spent, [0, *course.spent], [0, *below]))


def thresholds(one: DecodedLog) -> Chart:
    """Each chosen frame's thresholds, by the decision that they gave."""
    figure = new_figure("decision", f"distance ({unit_of(one)})", type="log")
    for index, course in enumerate(one.courses.values()):
        misses, signs = np.concatenate(course.misses), np.concatenate(course.signs)
        shown = np.arange(0, len(misses), -(-len(misses) // DOTS))
        for sign, colour in zip((1, -1), COLOURS, strict=False):
            mine = shown[signs[shown] == sign]
            figure.add_scatter(
                x=mine,
                y=np.abs(misses[mine]).astype(np.float32),
                name=f"{sign:+d}",
                mode="markers",
                marker={"size": 3, "color": colour},
                visible=index == 0,
            )
    source = "the final estimate" if one.truth is None else "the signal"
    caption = f"{safe(one.label)}. Each threshold's distance from the projection of {source}."
    if len(one.courses) < (count := len(one.result.frame_decisions)):
        caption += f" Only {len(one.courses)} of the {count:,} frames are on offer."
    if any(sum(map(len, course.misses)) > DOTS for course in one.courses.values()):
        caption += f" A frame shows a sample of at most {DOTS:,} decisions."
    choices = [f"{one.noun} {frame}{one.remarks.get(frame, '')}" for frame in one.courses]
    return Chart("Thresholds closing in", caption, figure, choices)
