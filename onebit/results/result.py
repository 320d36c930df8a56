"""What `acquire` and `decode` return."""

from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from acquisition.estimation.outcome import Outcome
from acquisition.sensor.source import Samples
from onebit.feedback.text import IF_IDEAL, printable, spell_budget
from onebit.files.signals import Signal
from onebit.results.estimate import Estimate, lay_out
from onebit.results.summary import Summary
from protocol.errors import OnebitError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Summary):
    """An estimate, with its cost and what is known of its error. docs/api.md has the fields."""

    estimate: Samples  # shaped and scaled like the signal; NaN where the log has nothing
    first_sample: int  # the index of estimate[0], if only part of a signal was decoded
    predicted_error: Samples  # of each frame's ℓ₂ norm, without the truth; infinite if clipped
    frame_decisions: NDArray[np.int64]

    def __repr__(self) -> str:
        size = "×".join(f"{side:,}" for side in self.estimate.shape)
        error = f"{self.predicted_rms_error:.2g} {printable(self.unit)}".rstrip()
        head = (
            f"Result({self.method}: {size} samples from {self.decisions:,} decisions, "
            f"predicted rms error {error}{IF_IDEAL * self.assumes_ideal_parts})"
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


class Collector:
    """Gathers outcomes for a `Result`: the samples in `estimate`, and each frame's figures here."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate, extent = estimate, estimate.extent
        self._first = extent.header.first_frame if extent.from_start else None
        self._batches: list[tuple[int, Samples]] = []  # each with a column for each frame

    def put(self, outcome: Outcome) -> None:
        """Keep a batch."""
        self._estimate.put(outcome)
        record = outcome.record
        self._first = record.frame if self._first is None else self._first
        figures = np.array([outcome.stated_error, outcome.decisions, record.starts], float)
        self._batches.append((record.frame - self._first, figures))

    def settle(self, length: int) -> None:
        """See `Estimate.settle`."""
        self._estimate.settle(length)

    @property
    def first_frame(self) -> int:
        """The frame with which each array of figures begins."""
        return self._first or 0

    def frame_starts(self) -> Samples:
        """Each frame's first index in the flattened signal; NaN if it is missing."""
        return self._of_frames(2, np.nan)

    def result(self, summary: Summary) -> Result:
        """Once it is settled."""
        estimate = self._estimate.array()
        if self._count() > estimate.size:
            raise OnebitError("the log numbers more frames than it has samples")
        return Result(
            estimate=estimate,
            first_sample=self._estimate.extent.origin or 0,
            predicted_error=self._of_frames(0, np.nan),
            frame_decisions=self._of_frames(1, 0).astype(np.int64),
            **vars(summary),
        )

    def _count(self) -> int:
        return max((place + figures.shape[1] for place, figures in self._batches), default=0)

    def _of_frames(self, row: int, blank: float) -> Samples:
        return lay_out(self._count(), [(at, rows[row]) for at, rows in self._batches], blank)
