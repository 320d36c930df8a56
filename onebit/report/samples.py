"""The report's charts of a converter that compares one sample at a time."""

from typing import Any

import numpy as np

from onebit.report.decoded import DecodedLog
from onebit.report.figures import Chart, coloured, points_for
from onebit.report.places import on_offer
from onebit.report.reducing import picked

_EVERY_DECISION = 2**21  # a log with up to this many keeps the thresholds of all its samples


class SampleCosts:
    """From one pass over the steps: the costliest sample of each stretch, and some thresholds."""

    def __init__(self, one: DecodedLog) -> None:
        plan, first, length = one.plan, one.result.first_sample, one.estimate.shape[0]
        self.width = width = -(-length // points_for(one))  # of a stretch, in samples
        self.places = np.arange(first, first + length, width)
        self.counts, self.guesses = np.full((2, len(self.places)), np.nan)
        self.histogram = np.zeros(1, np.int64)  # samples, by their decisions
        self.is_whole = width == 1 and one.result.decisions <= _EVERY_DECISION
        offered, kept = list(on_offer(one)), []
        for step in one.steps():
            guesses = np.full(len(step.counts), step.guesses if plan.has_guesses else np.nan)
            stretches = (step.starts - first) // width
            order = np.lexsort((-step.counts, stretches))
            top = order[np.unique(stretches[order], return_index=True)[1]]
            top = top[~(self.counts[stretches[top]] >= step.counts[top])]
            self.places[stretches[top]] = step.starts[top]
            self.counts[stretches[top]] = step.counts[top]
            self.guesses[stretches[top]] = guesses[top]
            more = np.bincount(step.counts, minlength=len(self.histogram))
            self.histogram = more + np.pad(self.histogram, (0, len(more) - len(self.histogram)))
            keep = np.isin(step.frames, offered) | self.is_whole
            keep[top] |= plan.holds and width > 1
            own = step.for_each_decision(keep)
            of_samples = step.starts[keep], step.counts[keep], guesses[keep]
            kept.append((*of_samples, step.thresholds[own], step.decisions[own] > 0))
        at, counts, guesses, thresholds, above = map(np.concatenate, zip(*kept, strict=True))
        levels, indices = np.unique(thresholds, return_inverse=True)
        levels = plan.header.sensor.applied(levels)
        levels = plan.correction.samples(levels) if plan.correction else levels
        self.kept: dict[str, Any] = {
            "at": at,
            "counts": counts,
            "levels": levels + plan.header.sensor.centre,
            "decisions": 2 * indices + above,  # each with its threshold's index in `levels`
            "signal": one.truth and picked(one.truth, at - first),
            "estimate": picked(one.estimate, at - first),
            "guess": guesses if plan.has_guesses else None,
        }


def thresholds_of_samples(one: DecodedLog, costs: SampleCosts) -> Chart:
    """The thresholds of a chosen sample; without a hold, also those of its neighbours."""
    holds, kept = one.plan.holds, costs.kept
    title = "Thresholds closing in" if holds else "Thresholds following the signal"
    caption = f"{one.label}. Type a sample's number, or click on it in a chart of the signal."
    if not costs.is_whole:
        caption += f" Of a log this long, only {len(kept['at']):,} samples are on offer."
    costliest = kept["at"][kept["counts"] == kept["counts"].max()]
    samples = kept | {"holds": holds, "first": int(costliest[(len(costliest) - 1) // 2])}
    x = "decision" if holds else "sample"
    return Chart(title, caption, x, f"value ({one.unit})", samples=samples)


def misses(logs: list[DecodedLog], costs: dict[DecodedLog, SampleCosts]) -> Chart:
    """How far each guess lay from the estimate, at the samples whose costs are drawn."""
    caption = "The guess is a prediction, or else the sample before."
    chart = Chart("How far the guess missed", caption, None, f"distance ({logs[0].unit})")
    for one, label, colour in coloured(logs):
        if (cost := costs.get(one)) and one.plan.has_guesses:
            values = picked(one.estimate, cost.places - one.result.first_sample)
            name = "each sample" if cost.width == 1 else f"the costliest in {cost.width:,} samples"
            chart.line(cost.places, np.abs(values - cost.guesses), label + name, colour)
    return chart


def histogram(logs: list[DecodedLog], costs: dict[DecodedLog, SampleCosts]) -> Chart:
    """How many samples took each number of decisions."""
    axes = "decisions on one sample", "share of the samples (%)"
    chart = Chart("Histogram of the decisions", "", *axes)
    for one, _, colour in coloured(logs):
        if (cost := costs.get(one)) and len(counts := np.flatnonzero(cost.histogram)) > 1:
            shares = 100 * cost.histogram[counts] / cost.histogram.sum()
            chart.line(counts, shares, one.label, colour, type="bar")
    return chart
