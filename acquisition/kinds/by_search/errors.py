"""What the declared faults add to the error of each sample of a search."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.faults import Seen, declared
from acquisition.searches.running import Trace
from protocol.declaration import Declaration

Vector = NDArray[np.float64]
_NOISE_KEPT = 0.85  # the share of the noise that reaches the error, as measured on all searches


def fault_errors(
    sensor: Declaration, values: Vector, counts: NDArray[Any], frames: Vector
) -> dict[str, Vector]:
    """By cause, for centred estimates that took so many decisions, at these times in frames."""
    datasheet, ones = sensor.datasheet, np.ones(len(values))
    swing = np.abs(datasheet.dac.swing(values)) if datasheet.dac else 0.0
    seen = Seen(
        datasheet=datasheet, size=np.abs(values), frames=frames, decisions=counts, swing=swing
    )
    errors = {"noise": _NOISE_KEPT * datasheet.noise * ones}
    for name, row, size in declared(datasheet):
        if part := row.per_sample or row.error or row.shift:
            errors[name] = part(size, seen) * ones
    return {cause: part for cause, part in errors.items() if part.any()}


def flip_errors(trace: Trace, flip: float) -> Vector:
    """In levels. After a flipped decision, all later ones push the estimate against its threshold.

    So a flip costs that threshold's distance from the sample: e² = flip·Σ (threshold − estimate)².
    """
    owners = np.repeat(np.arange(len(trace.counts)), trace.counts)
    squares = (trace.thresholds - trace.centres[owners]) ** 2
    return np.asarray(np.sqrt(flip * np.bincount(owners, squares, len(trace.counts))))
