"""A search's record as a step, with a block for each sample."""

import numpy as np

from acquisition.kinds.by_search.follower import SearchRun
from acquisition.planning.step import Step


def step_of(run: SearchRun) -> Step:
    """Of the frames that were asked for."""
    plan, record, trace = run.plan, run.record, run.trace
    sensor, grid = plan.header.sensor, plan.grid
    first, stop = (sensor.size * (at - record.frame) for at in (run.wanted.start, run.wanted.stop))
    samples = np.arange(first, min(stop, record.samples))
    counts, before = trace.counts[samples], np.cumsum(trace.counts) - trace.counts
    own = slice(before[first], before[first] + counts.sum())
    frames, places = np.divmod(samples, sensor.size)
    rows = np.arange(own.start, own.stop) - np.repeat(before[samples], counts)
    levels, step = trace.thresholds[own], plan.search.step
    return Step(
        batch=record.frame,
        extent=(1,),
        frames=record.frame + frames,
        blocks=places,
        places=places,
        starts=record.start + samples,
        counts=counts,
        rows=rows,
        thresholds=run.thresholds[own],
        decisions=record.decisions[own],
        matrix=lambda: np.ones((counts.sum(), 1)),
        estimates=run.outcome.estimates.reshape(-1, 1)[samples],
        errors=trace.errors[samples] * grid.size,
        guesses=grid.values(trace.guesses[samples]) + sensor.centre,
        tables=lambda: {"results": (2 * trace.centres[samples]).astype(np.int32)},
        implied=lambda: {
            "thresholds": (grid.values(levels), step * grid.size / 2),
            "codes": (grid.codes(levels) / (1 if sensor.datasheet.dac else step), 0.5),
            "row_numbers": (rows, 0.5),
        },
    )
