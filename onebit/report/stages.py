"""The report's charts of how the decisions narrow a frame down."""

import numpy as np

from acquisition.sensor.source import Samples
from onebit.report.comparing import DB_PER_DECISION
from onebit.report.courses import Course
from onebit.report.decoded import DecodedLog
from onebit.report.figures import COLOURS, Chart, coloured, predicted
from onebit.report.places import SPREAD, on_offer, place_of, spread_of

_DOTS = 1200  # in one trace


def snr_by_decisions(logs: list[DecodedLog], courses: dict[DecodedLog, dict[int, Course]]) -> Chart:
    """Every log's result on one scale, and for projections the way there."""
    caption = f"A dot is a whole log. The dotted line gains {DB_PER_DECISION} dB for each decision."
    if courses:
        caption += f" A curve follows up to {SPREAD} frames through their stages."
    chart = Chart("SNR against decisions", caption, "decisions per sample", "SNR (dB)")
    for one, _, colour in coloured(logs):
        if (snr := one.snr) is None:
            continue
        name = one.label if one.scores else f"{one.label}: {predicted(one, 'SNR')}"
        chart.dots([one.result.decisions_per_sample], [snr], name, colour, 11)
        size = one.scores.get("rms_error", one.result.predicted_rms_error) * 10 ** (snr / 20)
        fair = {f: courses[one][f] for f in spread_of(one) if f in courses.get(one, ())}
        curves = [(course, course.true) for course in fair.values() if course.true]
        if curves and size:
            chart.line(*_snr_curve(curves, size), name, colour, showlegend=False)
        # What the parts' faults add to a frame's error is there at every stage.
        finals = {c: one.result.predicted_error[f - one.frames[0]] for f, c in fair.items()}
        curves = [
            (c, np.hypot(c.predicted, np.sqrt(max(0, final**2 - c.predicted[-1] ** 2))).tolist())
            for c, final in finals.items()
            if np.isfinite(final)
        ]
        if curves and size:
            name = f"{one.label}: {predicted(one, 'curve')}"
            chart.line(*_snr_curve(curves, size), name, colour, "dash")
    if chart.traces:
        spent = [one.result.decisions_per_sample for one in logs]
        chart.x_axis = (
            {"type": "log", "minorloglabels": "complete"} if max(spent) > 4 * min(spent) else {}
        )
        most = min(max(spent), max(1, *((one.snr or 0) / DB_PER_DECISION for one in logs)))
        x = np.linspace(most / 20, most)
        chart.line(x, DB_PER_DECISION * x, "", "black", "dot", showlegend=False)
    return chart


def _snr_curve(curves: list[tuple[Course, list[float]]], size: float) -> tuple[Samples, Samples]:
    """The mean decisions per sample and the SNR, if the frames stopped at each stage in turn."""
    stops = np.unique(np.concatenate([course.spent for course, _ in curves]))
    stops = stops[stops >= max(course.spent[0] for course, _ in curves)]
    stops = stops[:: -len(stops) // _DOTS][::-1]
    samples = sum(course.frame.size for course, _ in curves)
    spent = sum(np.minimum(stops, course.spent[-1]) * course.frame.size for course, _ in curves)
    norms = np.linalg.norm([np.interp(stops, c.spent, errors) for c, errors in curves], axis=0)
    rms = np.maximum(norms / np.sqrt(samples), 1e-20 * size)
    return np.divide(spent, samples), 20 * np.log10(size / rms)


def thresholds_of_frames(one: DecodedLog, courses: dict[int, Course]) -> Chart:
    """Each chosen frame's thresholds, by the decision that they gave."""
    source = "the final estimate" if one.truth is None else "the signal"
    caption = f"{one.label}. Each threshold's distance from the projection of {source}."
    if len(courses) < len(one.frames):
        caption += f" Only {len(courses)} of the {len(one.frames):,} {one.noun}s are on offer."
    if any(sum(map(len, course.misses)) > _DOTS for course in courses.values()):
        caption += f" Each shows a sample of at most {_DOTS:,} decisions."
    axes = "decision", f"distance ({one.unit})", {"type": "log"}
    chart, remarks = Chart("Thresholds closing in", caption, *axes), on_offer(one)
    chart.choices = []
    for frame, course in courses.items():
        place = place_of(one, frame)
        chart.choices.append((f"{one.noun} {frame}{remarks[frame]} ({place.text})", place.at))
        misses, signs = np.concatenate(course.misses), np.concatenate(course.signs)
        shown = np.arange(0, len(misses), -(-len(misses) // _DOTS))
        for sign, colour in zip((1, -1), COLOURS, strict=False):
            mine = shown[signs[shown] == sign]
            chart.dots(mine, np.abs(misses[mine]), f"{sign:+d}", colour, 3)
    return chart
