"""What can be wrong with a frame, and how a warning says it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.records import Frames, Header

Troubles = dict[str, NDArray[np.bool_]]  # by kind, or by `kind:cause`: which frames have it

TROUBLES = {
    "missing": "missing from the log, so the samples there are NaN",
    "short": "short of decisions that the log lacks, so less accurate than planned",
    "over_range": "over range (clipped to input_range, or beyond norm_bound): widen it",
    "at_end": "at an end of input_range, so perhaps clipped: widen it",
    "stuck": "every decision is the same: the comparator is stuck, or the input is clipped",
    "dac_clips": "the thresholds ran into the ends of the DAC: widen dac_range, or lower the gain",
    "biased": "the decisions lean one way: the offset is probably beyond the datasheet",
    "diverged": "lost track (diverged): too few decisions, or faults beyond the datasheet",
    "unsure": "with over 5% of decisions flipped, the error may be far above its prediction",
    "fragile": "so short that a flipped decision can leave an error far above its prediction",
    "noisy": "the decisions show more noise than the datasheet declares, or flips",
    "off_target": "ended above target_error: the budget or double precision ran out first",
    "floor": "ended above target_error, which {cause} puts out of reach",
    "gap": "preceded by a gap in the samples, which is left as NaN",
}
_CLIPPING = ("over_range", "at_end", "stuck", "dac_clips")


def clipped(troubles: Troubles) -> NDArray[np.bool_]:
    """The frames whose error is unknown, since the input may lie any distance beyond the range."""
    return np.asarray(np.any([troubles[name] for name in _CLIPPING if name in troubles], axis=0))


def describe(trouble: str) -> str:
    """The text of a warning."""
    kind, _, cause = trouble.partition(":")
    return TROUBLES.get(kind, "flagged as {cause}").format(cause=cause or kind)


def target_errors(header: Header, samples: NDArray[np.int64]) -> NDArray[np.float64]:
    """The error that each frame of so many samples may be left with; infinite with no target."""
    return np.asarray((header.settings.target_error or np.inf) * np.sqrt(samples))


def troubles_of(
    header: Header,
    record: Frames,
    blocks: NDArray[Any],
    errors: NDArray[np.float64],
    found: Troubles,
    short: NDArray[np.bool_],
    after: int | None,
) -> Troubles:
    """Add what the log itself shows to what the method `found`.

    `after` is the index at which the batch before ended, if known.
    """
    samples, starts = record.valid.prod(axis=1, dtype=np.int64), record.starts.astype(np.int64)
    missing, over_range = short & (blocks == 0), record.over_range > 0
    after_gap = starts != np.append(starts[0] if after is None else after, (starts + samples)[:-1])
    off_target = (errors > target_errors(header, samples)) & ~short
    for name, flags in found.items():
        off_target &= ~(flags & name.startswith("floor"))
    return found | {
        "missing": missing,
        "short": short & ~missing,
        "over_range": over_range,
        "diverged": found["diverged"] & ~over_range,
        "off_target": off_target,
        "unsure": np.full(len(short), header.sensor.datasheet.flip > 0.05),
        "gap": after_gap & (len(header.sensor.frame) == 1),
    }
