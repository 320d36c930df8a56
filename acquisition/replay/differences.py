"""Where a live end and a log disagree."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.errors import AcquisitionError

_MOST_LISTED, _MOST_KEPT = 1000, 300_000
DONE_ALREADY = "the controller has this acquisition already: give it an empty `logs` folder"


class DifferenceError(AcquisitionError):
    """The live end does not do what the log says."""


@dataclass(frozen=True)
class Difference:
    """One decision or threshold that is not the logged one.

    Attributes
    ----------
    frame, block, row : int
        Under a search, the block is the sample's place in its frame, and the row counts from 0.
    threshold : float or int
        The live threshold, or DAC code.
    margin : float or None
        How far the input lay above that threshold, in volts, going by the log's estimate.
    live, logged
        The two decisions; or in checking a controller, the two thresholds.
    of_decision : bool
        Which of those it is.
    """

    frame: int
    block: int
    row: int
    threshold: float
    margin: float | None
    live: float
    logged: float
    of_decision: bool = True

    def __str__(self) -> str:
        place = f"frame {self.frame}, block {self.block}, row {self.row} differs"
        kind = "DAC code" if isinstance(self.threshold, int) else "threshold"
        if not self.of_decision:
            return f"{place}: the {kind} is {self.live}, and the log has {self.logged}"
        margin = "" if self.margin is None else f", with a margin of {self.margin:.3g} V"
        return (
            f"{place}: the decision is {self.live:+}, and the log has {self.logged:+}, "
            f"at the {kind} {self.threshold:.9g}{margin}"
        )


@dataclass
class Checker:
    """Counts what agrees. Unless told to `keep_going`, it raises at the first difference."""

    margin: float = 0.0  # volts within which a decision may differ
    keep_going: bool = False
    tolerance: float = 0.0  # the share of r by which a threshold may differ, if it is no code
    agreed: int = 0
    excused: int = 0  # by the margin
    differed: int = 0
    differences: list[Difference] = field(default_factory=list)  # the first of those
    # Of the first decisions: margins, thresholds, the live decisions and the logged ones.
    kept: list[tuple[NDArray[Any], ...]] = field(default_factory=list)

    @property
    def wants_margins(self) -> bool:
        """Whether every decision's margin is needed, which takes decoding the log."""
        return self.keep_going or self.margin > 0

    def check_decisions(
        self,
        places: NDArray[np.int64],
        thresholds: NDArray[Any],
        margins: NDArray[np.float64] | None,
        live: NDArray[np.int8],
        logged: NDArray[np.int8],
    ) -> None:
        """`places` has each decision's frame, block and row."""
        differs = live != logged
        if margins is not None and self.agreed + self.excused + self.differed < _MOST_KEPT:
            self.kept.append((margins, thresholds, live, logged))
        counts = differs if margins is None else differs & (np.abs(margins) >= self.margin)
        self.excused += int(differs.sum() - counts.sum())
        self.agreed += int((~differs).sum())
        for i in np.flatnonzero(counts):
            margin = None if margins is None else float(margins[i])
            frame, block, row = places[i].tolist()
            values = thresholds[i].item(), margin, int(live[i]), int(logged[i])
            self._note(Difference(frame, block, row, *values))

    def check_thresholds(
        self,
        first: tuple[int, int, int],
        live: NDArray[Any],
        logged: NDArray[Any],
        tolerance: float,
    ) -> None:
        """A run of rows of one block, from the frame, block and row `first`."""
        differs = np.abs(live.astype(float) - logged) > tolerance
        self.agreed += int((~differs).sum())
        for i in np.flatnonzero(differs).tolist():
            asked = live[i].item()
            self._note(
                Difference(*first[:2], first[2] + i, asked, None, asked, logged[i].item(), False)
            )

    def _note(self, difference: Difference) -> None:
        if not self.keep_going:
            raise DifferenceError(str(difference))
        self.differed += 1
        if len(self.differences) < _MOST_LISTED:
            self.differences.append(difference)
