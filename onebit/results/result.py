"""What `acquire` and `decode` return."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from html import escape
from math import prod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from acquisition.estimation.energy import energy_per_sample
from acquisition.estimation.outcome import Outcome
from acquisition.estimation.totals import Totals
from acquisition.sensor.source import Samples
from onebit.feedback.text import printable, spell_budget
from onebit.files.signals import Signal
from protocol.errors import OnebitError
from protocol.records import Header

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MISSING = 2**27  # samples of NaN in all: a log's word alone must not claim all memory or disk


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """An estimate, with its cost and what is known of its error. docs/api.md has the fields."""

    estimate: Samples  # shaped and scaled like the signal; NaN where the log has nothing
    decisions: int  # in all
    predicted_error: Samples  # of each frame's ℓ₂ norm, without the truth; infinite if clipped
    frame_decisions: NDArray[np.int64]
    warnings: list[str]
    calibration: dict[str, float]  # what `bayes` found of an analogue front end, in volts
    complete: bool  # False if the log was unfinished or damaged
    method: str
    first_sample: int  # the index of estimate[0], if only part of a signal was decoded
    rate: float | None
    unit: str
    predicted_rms_error: float = math.nan  # per sample, over frames not missing or clipped
    error_budget: dict[str, float] = field(default_factory=dict)  # that by cause, largest first
    limited_by: str = "decisions"  # "clipping", or else the first cause in that
    decisions_per_sample: float = math.nan  # the mean
    worst_decisions_per_sample: float = math.nan  # on one sample of a search; else, in one frame
    energy_per_sample: float | None = None  # in joules, if the front end states any energy
    energy_omits: list[str] = field(default_factory=list)  # the figures that it does not state

    def __repr__(self) -> str:
        size = "×".join(f"{side:,}" for side in self.estimate.shape)
        error = f"{self.predicted_rms_error:.2g} {printable(self.unit)}".rstrip()
        head = (
            f"Result({self.method}: {size} samples from {self.decisions:,} decisions, "
            f"predicted rms error {error})"
        )
        lines = [f"  warning: {warning}" for warning in self.warnings]
        if len(self.error_budget) > 1:
            lines.insert(0, f"  error budget: {spell_budget(self.error_budget, self.unit)}")
        return "\n".join([head, *lines])

    def _repr_html_(self) -> str:
        head, *warnings = repr(self).split("\n")
        lines = [f"<b>{escape(head)}</b>", *map(escape, warnings)]
        return f"<pre>{'<br>'.join(lines)}</pre>"

    def plot(self, reference: ArrayLike | None = None) -> "Figure":
        """Draw the estimate and its error: the true one with a `reference`, else as predicted.

        Parameters
        ----------
        reference : array or Signal, optional
            The true signal.
        """
        from onebit.results.plot import draw

        title = f"{self.method}, {self.decisions:,} decisions"
        estimate = Signal(self.estimate, self.rate, self.unit)
        return draw(title, estimate, self.first_sample, self.predicted_error, reference)


@dataclass
class Extent:
    """The stretch of the flattened signal that an estimate covers, found as its runs come."""

    header: Header
    from_start: bool  # or from the first sample that comes
    origin: int | None = None
    stop: int = 0
    covered: int = 0  # samples before `stop` that have come

    def __post_init__(self) -> None:
        if self.from_start or len(self.header.sensor.frame) == 2:
            self.origin = 0

    def cover(self, start: int, count: int) -> int:
        """Take in a run, and return its place in the estimate."""
        if self.origin is None:
            self.origin = self.stop = start
        if start < self.origin or start - self.origin - self.covered > _MOST_MISSING:
            raise OnebitError(
                f"the samples jump from {self.stop:,} to {start:,}, and the limit of all gaps "
                "together is 2²⁷ samples: decode each side with `frames`"
            )
        self.covered += count
        self.stop = max(self.stop, start + count)
        return start - self.origin

    def shape(self, length: int = 0) -> tuple[int, ...]:
        """The estimate's shape, extended over samples before `length` that never came."""
        whole, origin = self.header.sensor.shape or (0,), self.origin or 0
        stop, width = self.stop, prod(whole[1:])
        length = prod(whole) if len(whole) == 2 else length
        if stop <= length <= origin + self.covered + _MOST_MISSING:
            stop = length
        return (-(-(stop - origin) // width), *whole[1:])


class Collector:
    """Gathers outcomes in memory."""

    def __init__(self, header: Header, from_start: bool = True) -> None:
        self._header, self._extent = header, Extent(header, from_start)
        self._first = header.first_frame if from_start else None
        self._runs: list[tuple[int, Samples]] = []
        self._frames: list[tuple[int, Samples, Samples]] = []

    def put(self, outcome: Outcome) -> None:
        """Keep a batch."""
        for start, values in outcome.runs():
            self._runs.append((self._extent.cover(start, len(values)), values))
        if self._first is None:
            self._first = outcome.record.frame
        place = outcome.record.frame - self._first
        self._frames.append((place, outcome.stated_error, outcome.decisions.astype(float)))

    def result(self, totals: Totals, method: str, length: int, complete: bool = True) -> Result:
        """Everything so far, in a signal of at least this length."""
        shape, sensor = self._extent.shape(length), self._header.sensor
        count = max((place + len(errors) for place, errors, _ in self._frames), default=0)
        if count > prod(shape):
            raise OnebitError("the log numbers more frames than it has samples")
        per_sample = totals.decisions / max(1, totals.samples)
        energy, omitted = energy_per_sample(self._header, per_sample)
        return Result(
            estimate=_lay_out(prod(shape), self._runs, np.nan).reshape(shape),
            decisions=totals.decisions,
            predicted_error=_lay_out(count, ((p, e) for p, e, _ in self._frames), np.nan),
            frame_decisions=_lay_out(count, ((p, d) for p, _, d in self._frames), 0).astype(
                np.int64
            ),
            warnings=totals.warnings,
            calibration=totals.calibration,
            complete=complete,
            method=method,
            first_sample=self._extent.origin or 0,
            rate=sensor.rate,
            unit=sensor.unit,
            decisions_per_sample=per_sample,
            worst_decisions_per_sample=totals.worst_per_sample,
            energy_per_sample=energy,
            energy_omits=omitted,
            error_budget=totals.error_budget,
            predicted_rms_error=totals.stated_rms,
            limited_by=totals.limited_by,
        )


def _lay_out(size: int, runs: Iterable[tuple[int, Samples]], blank: float) -> Samples:
    whole = np.full(size, blank, float)
    for start, values in runs:
        whole[start : start + len(values)] = values
    return whole
