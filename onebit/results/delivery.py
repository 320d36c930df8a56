"""The last step of a command: score an estimate, and write it out."""

from math import isfinite
from pathlib import Path
from typing import Any

from onebit.feedback.monitoring import Notify
from onebit.files.output import Output
from onebit.files.recording import Recording
from onebit.results.scoring import score


def deliver(
    estimate: Recording, error: float, out: Path | None, truth: Recording | None, notify: Notify
) -> dict[str, Any]:
    """Write and score an estimate of this predicted rms error. Returns the figures to report."""
    figures: dict[str, Any] = {"out": out and str(out)}
    for text in Output(out).write(estimate, error if isfinite(error) else 0) if out else ():
        notify(f"{out}: {text}")
    return figures | (score(truth, estimate, estimate.first_sample) if truth else {})
