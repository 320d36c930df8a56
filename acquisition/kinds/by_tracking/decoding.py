"""One window of `tracking`: from its records, through the datasheet, to estimates and errors."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from acquisition.estimation.error_budget import total
from acquisition.estimation.outcome import DECISIONS, Outcome
from acquisition.kinds.by_search.errors import fault_errors
from acquisition.kinds.by_search.follower import SearchRun
from acquisition.kinds.by_search.setup import Search
from reconstruction.arrays import Flags, Indices, Signs, Vector
from reconstruction.tracking.smoother import MARGIN, smooth

# The decoder models these, or they need a hold.
_NO_CAUSE = ("noise", "dac_settling", "hysteresis", "sample_and_hold", "droop")


def decode_piece(
    runs: list[SearchRun], piece: range, parts: list[tuple[SearchRun, range]]
) -> list[Outcome]:
    """An outcome for each of the piece's `parts`. The runs cover its window, with no gap."""
    plan, first, last = runs[0].plan, runs[0].record, runs[-1].record
    sensor, size = plan.header.sensor, plan.header.sensor.size
    origin = first.start - first.frame * size  # the sample of frame 0, had there been no gaps
    start = max(origin + piece.start * size - MARGIN, first.start)
    stop = min(origin + piece.stop * size + MARGIN, last.start + last.samples)
    times, levels, decisions = map(
        np.concatenate, zip(*(_within(r, start, stop) for r in runs), strict=True)
    )
    values, budget = _solve(plan, times, levels, decisions, range(start, stop))
    pinned = _pinned(plan, times, levels, decisions, stop - start)

    def outcome_of(running: Outcome) -> Outcome:
        begin = int(running.record.starts[0]) - start
        own = slice(begin, begin + running.record.samples)
        firsts = np.arange(0, running.record.samples, size)
        estimates = np.zeros_like(running.estimates)
        estimates.reshape(-1)[: running.record.samples] = values[own] + sensor.centre
        norms = {
            cause: np.sqrt(np.add.reduceat(x[own] ** 2, firsts)) for cause, x in budget.items()
        }
        found = {kind: np.logical_or.reduceat(flags[own], firsts) for kind, flags in pinned.items()}
        troubles = running.troubles | found
        return replace(
            running,
            estimates=estimates,
            predicted_error=total(norms),
            budget=norms,
            troubles=troubles,
        )

    return [outcome_of(run.outcome.only(frames)) for run, frames in parts]


def _within(run: SearchRun, start: int, stop: int) -> tuple[Vector, Indices, Signs]:
    """A record's decisions on these samples: their times from `start`, their levels, themselves."""
    record, ticks = run.record, run.plan.search.ticks or 1
    ends = np.clip([start - record.start, stop - record.start], 0, record.samples)
    if record.times is None:
        own = slice(*ends * ticks)
        times = (np.arange(own.start, own.stop) + (record.start - start) * ticks) / ticks
    else:
        own = slice(*np.searchsorted(record.times, ends))
        times = record.times[own] + (record.start - start)
    return times, run.trace.thresholds[own], record.decisions[own]


def _solve(
    plan: Search, times: Vector, levels: Indices, decisions: Signs, samples: range
) -> tuple[Vector, dict[str, Vector]]:
    """The centred samples, and their errors by cause."""
    sheet, code = plan.datasheet, plan.grid.size * plan.search.step
    reached = _reached(plan, levels, decisions) / code
    estimate, error = smooth(
        times, reached, decisions, len(samples), sheet.noise / code, sheet.flip
    )
    values, error = estimate * code, error * code
    sensor = replace(plan.header.sensor, datasheet=sheet)
    frames = np.arange(samples.start, samples.stop) / sensor.size
    faults = fault_errors(sensor, plan.search, values, np.zeros(len(values)), frames)
    # K decisions cannot average the noise to less than σ·√(π/2K).
    noise = np.minimum(sheet.noise * np.sqrt(np.pi / 2 * len(samples) / max(len(times), 1)), error)
    budget = {DECISIONS: np.sqrt(error**2 - noise**2)} | ({"noise": noise} if sheet.noise else {})
    return values, budget | {cause: x for cause, x in faults.items() if cause not in _NO_CAUSE}


def _reached(plan: Search, levels: Indices, decisions: Signs) -> Vector:
    """The input at which each decision would have turned, after settling and with hysteresis."""
    declared, part = plan.header.sensor.datasheet, plan.header.settings.calibration
    values, kept = plan.true_grid.values(levels), declared.unsettled
    if kept and len(values):
        values = lfilter([1 - kept], [1, -kept], values, zi=[kept * values[0]])[0]
    hysteresis = (declared.tolerances or {}).get("hysteresis", 0.0)
    if part and part.uncertainty.get("hysteresis"):
        hysteresis = part.hysteresis / declared.gain
    values = values - hysteresis / 2 * np.append(decisions[:1], decisions[:-1])
    return np.asarray(plan.correction.samples(values) if plan.correction else values)


def _pinned(
    plan: Search, times: Vector, levels: Indices, decisions: Signs, count: int
) -> dict[str, Flags]:
    """The samples in which the input stayed beyond an end of the DAC, under the likely cause."""
    sensor, search = plan.header.sensor, plan.search
    beyond = np.where(decisions > 0, levels >= search.span - search.step, levels == 0)
    owners = times.astype(np.int64)
    ticks, pinned = (np.bincount(owners, weights, count) for weights in (None, beyond))
    flags, (low, high) = (
        (pinned == ticks) & (ticks > 0),
        plan.grid.values(np.array([0, search.span])),
    )
    is_short = min(-low, high) < sensor.radius(1) - plan.grid.size
    return {"dac_clips": flags & is_short, "at_end": flags & (bool(sensor.blind) and not is_short)}
