"""The report's charts of one signal: their order, and its waveforms and spectra."""

from collections.abc import Iterator

import numpy as np

from onebit.files.recording import Recording
from onebit.report.courses import follow_frames
from onebit.report.decoded import DecodedLog
from onebit.report.figures import GREY, POINTS, Chart, coloured, marks_of, points_for
from onebit.report.images import image_charts
from onebit.report.reducing import difference, extremes, picked, spectrum
from onebit.report.samples import SampleCosts, histogram, misses, thresholds_of_samples
from onebit.report.stages import snr_by_decisions, thresholds_of_frames


def charts(logs: list[DecodedLog]) -> Iterator[Chart]:
    """Every chart that these logs of one signal allow. The first is the estimate."""
    courses = {one: follow_frames(one) for one in logs if one.plan.taps}
    costs = {one: SampleCosts(one) for one in logs if not one.plan.taps}
    if logs[0].is_image:
        for one in logs:
            yield from image_charts(one)
    else:
        along = [*_waveforms(logs, costs), _spending(logs, costs), misses(logs, costs)]
        for chart in filter(lambda chart: chart.traces, along):
            chart.marks = marks_of(logs)
            yield chart
    yield from (thresholds_of_samples(one, costs[one]) for one in costs)
    yield from (thresholds_of_frames(one, courses[one]) for one in courses if courses[one])
    last = [snr_by_decisions(logs, courses), histogram(logs, costs), _spectra(logs)]
    yield from (chart for chart in last if chart.traces)


def _waveforms(logs: list[DecodedLog], costs: dict[DecodedLog, SampleCosts]) -> list[Chart]:
    is_cut, unit = any(points_for(one) < one.estimate.shape[0] for one in logs), logs[0].unit
    cut = " A signal this long shows only the extremes of each short stretch." * is_cut
    usage = "Drag to zoom; click to choose a sample. Frames named above are shaded."
    waves = Chart("Estimate", usage + cut, None, f"value ({unit})")
    errors = Chart("Error", f"The estimate less the signal.{cut}", None, f"error ({unit})")
    for one, label, colour in coloured(logs):
        first, keep = one.result.first_sample, extremes(one.estimate, points_for(one))
        if one.truth is not None:
            if one is logs[0]:
                name = "reference" if one.has("other_reference") else "signal"
                waves.line(first + keep, picked(one.truth, keep), name, GREY)
            worst = extremes(error := difference(one.estimate, one.truth), points_for(one))
            errors.line(first + worst, picked(error, worst), f"{label}error", colour)
        waves.line(first + keep, picked(one.estimate, keep), f"{label}estimate", colour)
        if (cost := costs.get(one)) and one.plan.has_guesses:
            guesses = cost.places, cost.guesses
            waves.line(*guesses, f"{label}guess", colour, "dot", visible="legendonly")
    return [waves, errors]


def _spending(logs: list[DecodedLog], costs: dict[DecodedLog, SampleCosts]) -> Chart:
    chart = Chart("Decisions per sample", "", None, "decisions per sample", {"rangemode": "tozero"})
    for one, label, colour in coloured(logs):
        if cost := costs.get(one):
            name = "each sample" if cost.width == 1 else f"the most in {cost.width:,} samples"
            chart.line(cost.places, cost.counts, label + name, colour)
        if not cost or cost.width > 1:
            mean = one.result.frame_decisions / np.where(one.frame_sizes, one.frame_sizes, np.nan)
            keep = extremes(Recording.of(mean), POINTS)
            keep = keep[one.frame_sizes[keep] > 0]
            ends = one.frame_starts[keep, None] + np.outer(one.frame_sizes[keep] - 1, [0, 1])
            level = ends.astype(int).ravel(), np.repeat(mean[keep], 2)
            chart.line(*level, f"{label}mean of a frame", "black" if cost else colour)
    return chart


def _spectra(logs: list[DecodedLog]) -> Chart:
    rate = logs[0].result.rate
    caption = f"0 dB is 1 ({logs[0].unit})²{'/Hz' if rate else ' per cycle/sample'}."
    if logs[0].truth:
        caption += " The error includes its mean: an offset raises the dot at frequency 0."
    x = "frequency (Hz)" if rate else "frequency (cycles per sample)"
    chart = Chart("Spectrum", caption, x, "power density (dB)")
    for one, label, colour in coloured([one for one in logs if not one.is_image]):
        chart.line(*spectrum(one.estimate, one.moments.mean, rate or 1), f"{label}estimate", colour)
        if one.truth is not None:
            frequencies, level = spectrum(difference(one.estimate, one.truth), 0, rate or 1)
            chart.line(frequencies, level, f"{label}error", colour, "dot", opacity=0.7)
            chart.dots([0], level[:1], f"{label}error at 0", colour, 9)
    return chart
