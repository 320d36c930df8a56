"""A built-in search or a user's own, behind one interface."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from acquisition.fingerprint import code_digest
from acquisition.searches import NAMES, implemented
from acquisition.searches.trace import Above, Rule, Trace, mismatch
from protocol.errors import OnebitError
from protocol.search_settings import OWN_SEARCH, Carried, SearchSettings

_MOST_OWN_DECISIONS = 2**20


class OwnSearch(Protocol):
    """Your own search: any class with these two methods, given as `method`.

    One object converts sample after sample, so it can keep what it likes. A new one is made
    wherever the search starts afresh. The controller and the decoder run it again on the logged
    decisions, so it must depend on nothing but those.

    A class with `implements = "lsb-first"`, or another built-in search's name, runs only in the
    sensor. The built-in search follows it, and the log is that search's. Simulated logic joins the
    loop in this way.

    Examples
    --------
    >>> class Ramp:
    ...     def __init__(self, cells):
    ...         self.cells = cells
    ...     def convert(self, above):
    ...         return next((c for c in range(self.cells - 1) if not above(c + 1)), self.cells - 1)
    >>> onebit.acquire([0, 1.5, 4], method=Ramp, resolution=2).estimate
    array([0.5, 1.5, 3.5])
    """

    def __init__(self, cells: int) -> None:
        """The input range has this many equal cells."""

    def convert(self, above: Callable[[int], bool]) -> int:
        """Return the sample's cell. `above(c)` takes one decision, at the lower edge of cell c."""


def name_in_hello(own: object) -> str:
    """How a sensor lists a user's search, so that two ends with different code never meet."""
    return f"{OWN_SEARCH}:{code_digest(own).hex()}"


class BuiltIn:
    """Drives the compiled machine."""

    def __init__(self, settings: SearchSettings, carried: Carried) -> None:
        from acquisition.searches import machine, state

        self._machine, self.state = machine, state.fresh_state(settings, carried)

    def carried(self, samples: int, decisions: int) -> Carried:
        return Carried(samples=samples, decisions=decisions, hardness=int(self.state.hardness))

    def convert(self, above: Above) -> None:
        """One sample, with a call for each decision."""
        machine, state = self._machine, self.state
        machine.begin(state)
        while machine.wants_decision(state):
            machine.tell(state, above(machine.propose(state)))
        machine.finish(state)

    def follow(self, decisions: NDArray[np.int8], samples: int) -> Trace:
        """Run it on logged decisions."""
        thresholds, out = np.empty(len(decisions), np.int64), np.empty((5, samples), np.int64)
        if self._machine.follow(self.state, decisions, thresholds, out) != len(decisions):
            raise mismatch(decisions, samples)
        centres = out[1] / 2.0**self.state.up
        return Trace(thresholds, out[0], centres, out[2] / np.sqrt(12), out[3], out[4])


class Own:
    """Drives a user's object, and checks all that it does."""

    def __init__(self, settings: SearchSettings, make: Any) -> None:
        self._settings, self._name = settings, getattr(make, "__name__", type(make).__name__)
        usual = min(max(1024, 4 * settings.cells), _MOST_OWN_DECISIONS)
        self._most, self._last = settings.deadline or usual, settings.span // 2
        self._search = self._call(make, settings.cells)

    def carried(self, samples: int, decisions: int) -> Carried:
        return Carried(samples=samples, decisions=decisions)

    def convert(self, above: Above) -> tuple[int, int, int]:
        """One sample. Returns its cell, and the cells between which its decisions put it."""
        low, high, count = 0, self._settings.cells, 0

        def ask(cell: object) -> bool:
            nonlocal low, high, count
            count += 1
            if count > self._most:
                raise self._blame(f"did not end within {self._most:,} decisions on one sample")
            checked = self._checked(cell, "asked about")
            answer = above(checked * self._settings.step)
            low, high = (checked, high) if answer else (low, checked)
            return answer

        return self._checked(self._call(self._search.convert, ask), "returned"), low, high

    def follow(self, decisions: NDArray[np.int8], samples: int) -> Trace:
        """Run it on logged decisions."""
        logged, thresholds = (decisions > 0).tolist(), list[int]()

        def above(level: int) -> bool:
            if len(thresholds) == len(logged):
                raise mismatch(decisions, samples)
            thresholds.append(level)
            return bool(logged[len(thresholds) - 1])

        rows = [(*self.convert(above), len(thresholds)) for _ in range(samples)]
        if len(thresholds) != len(logged):
            raise mismatch(decisions, samples)
        *cells, ends = np.array(rows, np.int64).T
        step, span = self._settings.step, self._settings.span
        start, low, high = (np.minimum(cell * step, span) for cell in cells)
        centres = (start + np.minimum(start + step, span)) / 2
        # The sample may be anywhere that its decisions leave open.
        errors = np.hypot(
            np.maximum(abs(high - low), step) / np.sqrt(12), (low + high) / 2 - centres
        )
        guesses, self._last = np.append(self._last, centres[:-1]), int(centres[-1])
        counts = np.diff(ends, prepend=0)
        return Trace(
            np.array(thresholds, np.int64), counts, centres, errors, guesses.astype(np.int64)
        )

    def _checked(self, cell: object, verb: str) -> int:
        if not (isinstance(cell, Integral) and 0 <= int(cell) < self._settings.cells):
            raise self._blame(
                f"{verb} {cell!r:.40}, which is outside the range: "
                f"the cells are the whole numbers 0 to {self._settings.cells - 1:,}"
            )
        return int(cell)

    def _call(self, function: Any, argument: object) -> Any:
        try:
            return function(argument)
        except OnebitError:
            raise
        except Exception as error:
            raise self._blame(f"failed: {error!r}") from error

    def _blame(self, fault: str) -> OnebitError:
        return OnebitError(f"the search {self._name} {fault}")


def start(settings: SearchSettings, carried: Carried, own: object) -> Rule:
    """A rule that knows only what is carried."""
    is_own = settings.name in (OWN_SEARCH, implemented(own))
    if settings.ticks:
        from acquisition.searches.tracking import Tracking

        return Tracking(settings, carried, Own(settings, own) if is_own else None)
    return Own(settings, own) if is_own else BuiltIn(settings, carried)


def load_kernels() -> None:
    """Start Numba, and load or compile the kernel that follows a search."""
    settings = SearchSettings(name=NAMES[0], span=2, step=1, stretch=1)
    BuiltIn(settings, Carried()).follow(np.ones(1, np.int8), 1)
