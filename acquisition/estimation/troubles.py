"""What can be wrong with a frame."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.records import Frames, Header

# Each trouble, and how a warning says it.
TROUBLES = {
    "missing": "missing from the log, so the samples there are NaN",
    "short": "short of decisions that the log lacks, so less accurate than planned",
    "over_range": "over range (clipped to input_range, or beyond norm_bound): widen it",
    "diverged": "lost track (diverged): too few decisions per stage, a clipping DAC, "
    "or faults beyond the datasheet",
    "unsure": "with over 5% of decisions flipped, the error may be far above its prediction",
    "noisy": "the decisions show more noise than the datasheet declares, or flips",
    "off_target": "ended above target_error: the budget or double precision ran out first",
    "gap": "preceded by a gap in the samples, which is left as NaN",
}


def target_errors(header: Header, samples: NDArray[np.int64]) -> NDArray[np.float64]:
    """The error that each frame of so many samples may be left with; infinite with no target."""
    return np.asarray((header.settings.target_error or np.inf) * np.sqrt(samples))


def troubles_of(
    header: Header,
    record: Frames,
    blocks: NDArray[Any],
    errors: NDArray[np.float64],
    diverged: NDArray[np.bool_],
    short: NDArray[np.bool_],
    after: int | None,
) -> dict[str, NDArray[np.bool_]]:
    """Each frame's troubles. `after` is the index at which the batch before ended, if known."""
    samples, starts = record.valid.prod(axis=1, dtype=np.int64), record.starts.astype(np.int64)
    missing, over_range = short & (blocks == 0), record.over_range > 0
    after_gap = starts != np.append(starts[0] if after is None else after, (starts + samples)[:-1])
    return {
        "missing": missing,
        "short": short & ~missing,
        "over_range": over_range,
        "diverged": diverged & ~over_range,
        "off_target": (errors > target_errors(header, samples)) & ~short,
        "unsure": np.full(len(short), header.sensor.datasheet.flip > 0.05),
        "gap": after_gap & (len(header.sensor.frame) == 1),
    }
