"""The last step of a command: sum an acquisition up, score its estimate, and write it out."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from acquisition.estimation.energy import energy_per_sample
from acquisition.estimation.totals import Totals
from acquisition.planning.plan import BasePlan
from acquisition.sensor.front_end import hold_seconds
from onebit.feedback.monitoring import Notify
from onebit.files.formats import npy
from onebit.files.output import Output
from onebit.files.recording import Recording
from onebit.results.scoring import score
from protocol.declaration import Declaration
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

    def figures(self, summary: dict[str, Any], size: int, search: bool) -> dict[str, Any]:
        """How long the costliest frame or sample is held, and the highest sample rate."""
        if self.decision_rate is None or not summary["most_decisions"]:
            return {}
        if search:  # it runs in the sensor, so no decision waits for the link
            held = summary["worst_decisions_per_sample"] / self.decision_rate
            return {"hold_seconds": held, "sample_rate": 1 / held, "held": "one sample, at worst"}
        held = hold_seconds(
            summary["most_decisions"], summary["most_blocks"], self.decision_rate, self.link_delay
        )
        what = "one frame, if each held frame has a comparator and a DAC to itself"
        return {"hold_seconds": held, "sample_rate": size / held, "held": what}


def deliver(
    path: Path,
    sensor: Declaration,
    out: Path | None,
    truth: Recording | None,
    accuracy: float,
    notify: Notify,
    first_sample: int = 0,
) -> dict[str, Any]:
    """Handle the estimate in the .npy file at `path`, and return the figures to report."""
    estimate = Recording(
        npy.load(path).shape,
        lambda start, stop: np.array(npy.load(path)[start:stop], float),
        sensor.rate,
        sensor.unit,
        first_sample=first_sample,
    )
    figures: dict[str, Any] = {"out": out and str(out)}
    for text in Output(out).write(estimate, accuracy) if out else ():
        notify(f"{out}: {text}")
    return figures | (score(truth, estimate, first_sample) if truth else {})


def summarise(totals: Totals, plan: BasePlan) -> dict[str, Any]:
    """The figures that need no truth."""
    per_sample = totals.decisions / max(1, totals.samples)
    energy, omitted = energy_per_sample(plan.header, per_sample)
    return {
        "method": plan.method_name,
        "samples": totals.samples,
        "frames": totals.frames,
        "decisions": totals.decisions,
        "bits_per_sample": per_sample,
        "worst_decisions_per_sample": totals.worst_per_sample,
        "energy_per_sample": energy,
        "energy_omits": omitted,
        "predicted_rms_error": totals.predicted_rms if totals.estimated_samples else None,
        "limited_by": totals.limited_by,
        "error_budget": totals.error_budget,
        "unit": plan.header.sensor.unit,
        "calibration": totals.calibration,
        "warnings": totals.warnings,
    }
