"""The last step of a command: score an estimate, write it out, and say how fast it could be."""

from dataclasses import dataclass
from math import isfinite
from pathlib import Path
from typing import Any

from acquisition.sensor.front_end import hold_seconds
from onebit.feedback.monitoring import Notify
from onebit.files.output import Output
from onebit.files.recording import Recording
from onebit.results.scoring import score
from protocol.errors import OnebitError


@dataclass(frozen=True)
class Timing:
    """The speed of hardware that holds one frame at a time."""

    decision_rate: float | None
    link_delay: float

    def __post_init__(self) -> None:
        if self.decision_rate is None and self.link_delay:
            raise OnebitError("`link_delay` needs `decision_rate`")
        hold_seconds(1, 1, 1 if self.decision_rate is None else self.decision_rate, self.link_delay)

    def figures(self, summary: dict[str, Any]) -> dict[str, Any]:
        """How long the costliest frame or sample is held, and the highest sample rate."""
        decisions, size = summary["most_decisions"], summary["held_samples"]
        if self.decision_rate is None or not decisions:
            return {}
        held = hold_seconds(decisions, summary["round_trips"], self.decision_rate, self.link_delay)
        what = "one frame, if each held frame has a comparator and a DAC to itself"
        what = what if size > 1 else "one sample, at worst"
        return {"hold_seconds": held, "sample_rate": size / held, "held": what}


def deliver(
    estimate: Recording, error: float, out: Path | None, truth: Recording | None, notify: Notify
) -> dict[str, Any]:
    """Write and score an estimate of this predicted rms error. Returns the figures to report."""
    figures: dict[str, Any] = {"out": out and str(out)}
    for text in Output(out).write(estimate, error if isfinite(error) else 0) if out else ():
        notify(f"{out}: {text}")
    return figures | (score(truth, estimate, estimate.first_sample) if truth else {})
