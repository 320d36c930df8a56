"""`compare`: which converter to build for a signal and some parts. It sweeps every method."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from acquisition.kinds.choice import HARDWARE, options_taken
from acquisition.options import number
from acquisition.sensor.front_end import with_faults
from acquisition.sensor.source import ArraySource, Samples, as_samples, survey
from onebit.feedback.monitoring import Progress, ignore
from onebit.files.paths import as_path
from onebit.files.picture import check_picture, save_picture
from onebit.files.recording import Recording
from onebit.files.signals import Signal
from onebit.loop.acquiring import acquire, prepare
from onebit.results.scoring import score
from onebit.workers.local import Threads
from protocol import limits
from protocol.errors import AcquisitionError, OnebitError
from reconstruction.methods import METHODS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BUDGETS, SAMPLES = (1, 2, 3, 4, 6, 8, 12), 4096
_USEFUL_DB = 3.0  # at which the error has half of the signal's power
_QUIET = 0.1  # a window's deviation over the whole signal's
_TIE_DB = 0.2  # within this, the simpler hardware wins. `HARDWARE` has the simplest first


@dataclass(frozen=True)
class Contender:
    """One method at one budget.

    Attributes
    ----------
    method, budget
        The budget is a cap, in decisions per sample.
    decisions_per_sample : float
        How many it took.
    snr_db : float
        About the signal's mean.
    energy_per_sample : float or None
        In joules, if the front end states any.
    hardware, warnings : str
    snr_without_offset_db : float or None
        If a constant error costs over 1 dB. A calibration can remove that.
    """

    method: str
    budget: float
    decisions_per_sample: float
    snr_db: float
    energy_per_sample: float | None
    hardware: str
    warnings: str
    snr_without_offset_db: float | None = None


@dataclass(frozen=True)
class Comparison:
    """What `compare` returns.

    Attributes
    ----------
    contenders : list of Contender
        Every method that applies, at each budget at which it can run.
    excerpt : str
        Which part of the signal was used.
    """

    contenders: list[Contender]
    excerpt: str

    @property
    def budgets(self) -> list[float]:
        """Those at which any method ran."""
        return sorted({one.budget for one in self.contenders})

    @property
    def best(self) -> list[Contender]:
        """For each budget, the highest SNR; in a tie, the simplest hardware.

        A budget has none if no method does clearly better there than a constant would.
        """
        best = []
        for budget in self.budgets:
            rivals = [one for one in self.contenders if one.budget == budget]
            highest = max(one.snr_db for one in rivals)
            if highest > _USEFUL_DB:
                best.append(next(one for one in rivals if one.snr_db >= highest - _TIE_DB))
        return best

    def table(self) -> list[list[str]]:
        """A header, then each method's SNR at each budget.

        The SNR without an offset is in brackets, and a star marks a warning.
        """
        budgets = self.budgets
        cells = {(one.method, one.budget): _cell(one) for one in self.contenders}
        methods = dict.fromkeys(one.method for one in self.contenders)
        rows = ([name, *(cells.get((name, budget), "–") for budget in budgets)] for name in methods)
        return [["decisions per sample", *(f"{budget:g}" for budget in budgets)], *rows]

    def plot(self) -> "Figure":
        """Each method's SNR against its budget."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 5), layout="constrained")
        axes = figure.subplots()
        for name in dict.fromkeys(one.method for one in self.contenders):
            own = [(one.budget, one.snr_db) for one in self.contenders if one.method == name]
            style = "o-" if "matrix" in options_taken(name) else "s--"
            colour = f"C{list(HARDWARE).index(name)}"
            width = 4.0 if name == "ssr" else 1.5  # with one stage it is cp, which would hide it
            axes.plot(*zip(*own, strict=True), style, color=colour, lw=width, ms=4, label=name)
        axes.set(xlabel="budget (decisions per sample)", ylabel="SNR about the mean (dB)")
        axes.set_xticks(self.budgets)
        axes.set_title(f"{self.excerpt}. Dashed: searches, which need no matrix", fontsize="medium")
        axes.grid(alpha=0.3)
        figure.legend(loc="outside right upper")
        return figure


def compare(
    signal: ArrayLike | Signal,
    *,
    front_end: object = None,
    budgets: Sequence[float] = BUDGETS,
    samples: int = SAMPLES,
    input_range: tuple[float, float] | None = None,
    plot: str | os.PathLike[str] | None = None,
    progress: Progress = ignore,
) -> Comparison:
    """Run every method that applies on the same signal and parts, over a range of budgets.

    Parameters
    ----------
    signal : array or Signal
    front_end : FrontEnd or str, optional
        The parts. By default, ideal ones.
    budgets : list of float
        In decisions per sample.
    samples : int
        Only so many are used: the middle ones, or if those are quiet, the loudest stretch.
    input_range : (low, high), optional
        By default, the whole signal's extremes.
    plot : path, optional
        Draw the result in this .png, .svg or .pdf file.
    progress : callable, optional
        Takes the trials done, the trials in all, and a few words.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> found = onebit.compare(onebit.read_signal("ecg"), budgets=[1, 8])
    >>> [one.method for one in found.best]
    ['bayes', 'predictive']
    """
    if plot is not None:
        check_picture(plot := as_path(plot, "`plot`"))
    whole = as_samples(signal.samples if isinstance(signal, Signal) else signal)
    extremes, _ = survey(ArraySource(whole), whole.shape)
    excerpt, where = _excerpt(whole, number("samples", samples, int, 1, limits.COUNT))
    if np.ptp(excerpt) == 0:
        raise OnebitError(f"the signal is constant in {where}, so it has no SNR: raise `samples`")
    shared = {"front_end": with_faults(front_end, {}), "input_range": input_range or extremes}
    points = _points(excerpt, np.atleast_1d(budgets).tolist(), shared)
    found: dict[int, Any] = {}
    for index, contender in Threads().map(_contend, excerpt, enumerate(points)):
        found[index] = contender
        progress(len(found), len(points), f"{len(found):,} of {len(points):,} trials")
    comparison = Comparison([found[index] for index in sorted(found)], where)
    if plot is not None:
        save_picture(comparison.plot(), plot)
    return comparison


def _cell(one: Contender) -> str:
    without = one.snr_without_offset_db
    return f"{one.snr_db:.1f}{f' ({without:.1f})' if without else ''}{'*' * bool(one.warnings)}"


def _excerpt(whole: Samples, samples: int) -> tuple[Samples, str]:
    """The middle; or if that is far quieter than the whole, the loudest window."""
    sides = [min(n, max(1, round(samples ** (1 / whole.ndim)))) for n in whole.shape]
    spare = np.subtract(whole.shape, sides).tolist()

    def window(corner: Sequence[int]) -> tuple[slice, ...]:
        return tuple(slice(first, first + side) for first, side in zip(corner, sides, strict=True))

    cuts = window([room // 2 for room in spare])
    if whole[cuts].std() < _QUIET * whole.std():
        steps = ([*range(0, r, -(-side // 2)), r] for r, side in zip(spare, sides, strict=True))
        cuts = max(map(window, product(*steps)), key=lambda cuts: float(whole[cuts].std()))
    spans = " by ".join(f"{cut.start:,} to {cut.stop - 1:,}" for cut in cuts)
    what = "samples" if whole.ndim == 1 else "pixels"
    return np.asarray(whole[cuts], float), f"{what} {spans} of {whole.size:,}"


def _points(excerpt: Samples, budgets: list[Any], shared: dict[str, Any]) -> list[dict[str, Any]]:
    """The options of each trial. A method applies at a budget if it can be planned there."""
    budgets = [number("a budget", b, float, limits.SMALLEST, limits.LARGEST) for b in budgets]
    points, refusal = [], OnebitError("`budgets` is empty")
    for name, budget in product(HARDWARE, sorted(set(budgets))):
        options: dict[str, Any] = shared | {"method": name, "bits_per_sample": budget}
        options |= {"matrix": METHODS[name].matrix} if name in METHODS else {}
        try:
            prepare(excerpt, **options)
            points.append(options)
        except OnebitError as error:
            refusal = error
    if not points:
        raise refusal
    return points


def _contend(excerpt: Samples, options: dict[str, Any]) -> Contender:
    try:
        result = acquire(excerpt, **options)
    except OnebitError as error:
        raise AcquisitionError(f"{options['method']} failed: {error}") from None
    scores = score(Recording.of(excerpt), Recording.of(result.estimate))
    return Contender(
        method=result.method,
        budget=options["bits_per_sample"],
        decisions_per_sample=result.decisions_per_sample,
        snr_db=scores["snr_db"],
        snr_without_offset_db=scores.get("snr_without_offset_db"),
        energy_per_sample=result.energy_per_sample,
        hardware=HARDWARE[result.method],
        warnings="; ".join(result.warnings),
    )
