"""The last step of a command: sum an acquisition up, score its estimate, and write it out."""

from pathlib import Path
from typing import Any

import numpy as np

from acquisition.outcome import Tally
from onebit.cli.console import notice
from onebit.files import npy
from onebit.files.output import Output
from onebit.files.recording import Recording
from onebit.scoring import score
from protocol.declaration import Declaration


def deliver(
    path: Path,
    sensor: Declaration,
    out: Path | None,
    truth: Recording | None,
    first_sample: int = 0,
) -> dict[str, Any]:
    """Handle the estimate in the .npy file at `path`, and return the figures to report."""
    estimate = Recording(
        npy.load(path).shape,
        lambda start, stop: np.array(npy.load(path)[start:stop], float),
        sensor.rate,
        sensor.unit,
    )
    figures: dict[str, Any] = {"out": out and str(out)}
    for text in Output(out).write(estimate) if out else ():
        notice(f"{out}: {text}")
    return figures | (score(truth, estimate, first_sample) if truth else {})


def summarise(tally: Tally, method: str) -> dict[str, Any]:
    """The figures that need no truth."""
    return {
        "method": method,
        "samples": tally.samples,
        "frames": tally.frames,
        "decisions": tally.decisions,
        "bits_per_sample": tally.decisions / max(1, tally.samples),
        "predicted_rms_error": tally.predicted_rms,
        "warnings": tally.warnings,
    }
