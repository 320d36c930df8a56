"""The report's figures: their order, and those of a 1-D signal."""

from collections.abc import Iterator

import numpy as np

from onebit.files.recording import Recording
from onebit.report.decoded import DecodedLog
from onebit.report.figures import (
    GREY,
    Chart,
    add_line,
    coloured,
    new_figure,
    unit_of,
)
from onebit.report.following import GUESSES
from onebit.report.images import image_charts
from onebit.report.reducing import difference, extremes, picked, spectrum
from onebit.report.stages import convergence, thresholds

_POINTS = 24_000
_EXTREMES = " A signal this long shows only the extremes of each short stretch."


def charts(logs: list[DecodedLog]) -> Iterator[Chart]:
    """Every figure that these logs allow."""
    waves = [one for one in logs if one.result.estimate.ndim == 1]
    if waves:
        yield from _waveforms(waves)
    for one in logs:
        if one.result.estimate.ndim == 2:
            yield from image_charts(one)
    if projections := [one for one in logs if one.courses]:
        yield convergence(projections)
        yield from map(thresholds, projections)
    if any(one.guessing for one in logs):
        yield from _searches(logs)
    yield _spending(logs)
    if waves:
        yield _spectra(waves)


def _waveforms(logs: list[DecodedLog]) -> Iterator[Chart]:
    timed, points = all(one.result.rate for one in logs), _POINTS // (2 + len(logs))
    x, unit = "time (s)" if timed else "sample", unit_of(logs[0])
    waves, errors = new_figure(x, f"value ({unit})"), new_figure(x, f"error ({unit})")
    for one, label, colour in coloured(logs):
        first, keep = one.result.first_sample, extremes(one.estimate, points)
        rate = (timed and one.result.rate) or 1
        if one.truth is not None:
            if one is logs[0]:
                add_line(
                    waves, (first + keep) / rate, picked(one.truth, keep), "signal", GREY, width=5
                )
            worst = extremes(error := difference(one.estimate, one.truth), points)
            add_line(errors, (first + worst) / rate, picked(error, worst), f"{label}error", colour)
        add_line(
            waves, (first + keep) / rate, picked(one.estimate, keep), f"{label}estimate", colour
        )
    cut = _EXTREMES if any(len(one.result.estimate) > points for one in logs) else ""
    yield Chart("Estimate", f"With a mouse, drag to zoom and double-click to go back.{cut}", waves)
    if errors.data:
        yield Chart("Error", f"The estimate less the signal.{cut}", errors)


def _searches(logs: list[DecodedLog]) -> Iterator[Chart]:
    timed = all(one.result.rate for one in logs)
    x, unit = "time (s)" if timed else "sample", unit_of(logs[0])
    guesses, costs = (
        new_figure(x, f"value ({unit})"),
        new_figure(x, "decisions per sample", rangemode="tozero"),
    )
    counts = new_figure("decisions on one sample", "share of the samples (%)")
    for one, label, colour in coloured(logs):
        if (course := one.guessing) is None:
            continue
        first, rate = one.result.first_sample, (timed and one.result.rate) or 1
        times = (first + course.places) / rate
        if not guesses.data:
            values = picked(one.truth or one.estimate, course.places)
            add_line(guesses, times, values, "signal" if one.truth else "estimate", GREY, width=5)
        add_line(guesses, times, course.guesses, f"{label}guess", colour)
        times = (first + course.firsts) / rate
        add_line(costs, times, course.mean, f"{label}mean", colour)
        add_line(costs, times, course.worst, f"{label}worst", colour, dash="dot")
        values = np.flatnonzero(course.histogram).astype(float)
        shares = 100 * course.histogram[course.histogram > 0] / course.histogram.sum()
        counts.add_bar(x=values, y=shares, name=label[:-2], marker_color=colour)
    cut = _EXTREMES if any(len(one.result.estimate) > GUESSES for one in logs) else ""
    yield Chart("Guess", f"What the search expected of each sample, before deciding.{cut}", guesses)
    yield Chart("Decisions per sample", "The mean and the worst over each short stretch.", costs)
    yield Chart("Their histogram", "A deadline cuts off its tail.", counts)


def _spending(logs: list[DecodedLog]) -> Chart:
    figure = new_figure("frame", "decisions", rangemode="tozero")
    for one, label, colour in coloured(logs):
        spent = one.result.frame_decisions
        keep = extremes(Recording.of(spent.astype(float)), 4000)
        figure.add_scatter(
            x=one.header.first_frame + keep,
            y=spent[keep],
            name=label + "decisions",
            line={"color": colour, "shape": "hvh", "width": 1.3},
            marker_size=4,
        )
    is_cut = any(len(one.result.frame_decisions) > 4000 for one in logs)
    return Chart("Decisions for each frame", _EXTREMES if is_cut else "", figure)


def _spectra(logs: list[DecodedLog]) -> Chart:
    timed = all(one.result.rate for one in logs)
    per = "/Hz" if timed else " per cycle/sample"
    x = "frequency (Hz)" if timed else "frequency (cycles per sample)"
    figure = new_figure(x, "power density (dB)")
    for one, label, colour in coloured(logs):
        parts = {"estimate": (one.estimate, one.moments.mean, "solid")}
        if one.truth is not None:
            parts["error"] = (difference(one.estimate, one.truth), 0.0, "dot")
        for name, (values, mean, dash) in parts.items():
            frequencies, power = spectrum(values, mean, (timed and one.result.rate) or 1)
            level = 10 * np.log10(np.maximum(power, 1e-300))
            add_line(figure, frequencies, level, label + name, colour, dash=dash)
    return Chart("Spectrum", f"0 dB is 1 ({unit_of(logs[0])})²{per}.", figure)
