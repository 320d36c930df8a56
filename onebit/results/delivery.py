"""The last step of a command: score an estimate, and write it out."""

from collections.abc import Mapping, Sequence
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple

from onebit.feedback.monitoring import Notify
from onebit.files.columns import side_by_side
from onebit.files.output import Output
from onebit.files.recording import Recording
from onebit.results.scoring import score
from protocol.errors import OnebitError


class Delivery(NamedTuple):
    """One channel's figures, its estimate, and the true signal if that is at hand."""

    summary: dict[str, Any]
    estimate: Recording
    truth: Recording | None


def deliver(
    estimate: Recording, error: float, out: Path | None, truth: Recording | None, notify: Notify
) -> dict[str, Any]:
    """Write and score an estimate of this predicted rms error. Returns the figures to report."""
    figures: dict[str, Any] = {"out": out and str(out)}
    for text in Output(out).write(estimate, error if isfinite(error) else 0) if out else ():
        notify(f"{out}: {text}")
    return figures | (score(truth, estimate, estimate.first_sample) if truth else {})


def check_set(out: Path | None, channels: Sequence[tuple[int, float | None]]) -> None:
    """Refuse a file that could not hold these channels, each given as its axes and its rate."""
    if out is not None and channels:
        axes, rates = map(set, zip(*channels, strict=True))
        if len(axes) > 1 or len(rates - {None}) > 1:
            raise OnebitError(f"cannot write {out}: the channels differ in rate or in shape")
        Output(out).check(channels[0][0], is_set=True)


def deliver_set(
    outcomes: Mapping[str, Delivery | Exception], out: Path | None, notify: Notify
) -> dict[str, Any]:
    """The same for channels. One that failed has a column of NaN; if all did, that is raised."""
    done = {label: x for label, x in outcomes.items() if isinstance(x, Delivery)}
    if not done:
        raise next(x for x in outcomes.values() if isinstance(x, Exception))
    if out is not None:
        check_set(out, [(len(x.estimate.shape), x.estimate.rate) for x in done.values()])
        columns = {label: done[label].estimate if label in done else None for label in outcomes}
        deliver(side_by_side(columns), 0, out, None, notify)
    summaries = {
        label: {"decisions": 0, "complete": False, "warnings": [str(x)]}
        if isinstance(x, Exception)
        else x.summary | (score(x.truth, x.estimate, x.estimate.first_sample) if x.truth else {})
        for label, x in outcomes.items()
    }
    return set_summary(summaries) | {"out": out and str(out)}


def set_summary(channels: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
    """Each channel's summary, and what adds up over them."""
    warnings = {label: one.get("warnings", ()) for label, one in channels.items()}
    return {
        "channels": dict(channels),
        "decisions": sum(one["decisions"] for one in channels.values()),
        "complete": all(one.get("complete", True) for one in channels.values()),
        "warnings": [f"channel {label}: {text}" for label in channels for text in warnings[label]],
    }
