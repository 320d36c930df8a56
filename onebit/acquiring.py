"""`acquire`: the loop in one process."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from acquisition.controller.machine import Controller
from acquisition.estimation.outcome import Outcome
from acquisition.estimation.plan import Plan, Planner
from acquisition.estimation.totals import Totals
from acquisition.log.logbook import Logbook
from acquisition.loop import run_loop
from acquisition.options import ControllerOptions, SensorOptions
from acquisition.sensor.front_end import with_faults
from acquisition.sensor.machine import Sensor, declare, fit_to_dictionary
from acquisition.sensor.source import ArraySource
from onebit.files.paths import as_path
from onebit.result import Collector, Result
from onebit.signals import Signal, as_samples
from reconstruction.parallel import one_blas_thread


def acquire(
    signal: ArrayLike | Signal,
    *,
    method: str | Callable[[int, float], object] = "ssr",
    frame: int | None = None,
    measurements: int | None = None,
    bits_per_sample: float | None = None,
    stages: int | None = None,
    dictionary: str | ArrayLike | None = None,
    sparsity: float | None = None,
    input_range: tuple[float, float] | None = None,
    norm_bound: float | None = None,
    target_error: float | None = None,
    matrix: str = "gaussian",
    solver: str = "fast",
    batch: int | None = None,
    front_end: object = None,
    seed: int = 0,
    log: str | os.PathLike[str] | None = None,
) -> Result:
    """Acquire a 1-D signal or a 2-D image through a comparator, and return the estimate.

    The estimate comes from the decisions alone. docs/api.md describes each option; the budget is
    `measurements` a frame or `bits_per_sample`, and by default the method chooses. `log` names a
    new file, from which `decode` rebuilds the same estimate. Bad input raises `OnebitError`.
    """
    sensor, plan = prepare(signal, locals())
    collector, totals = Collector(plan.header), Totals()
    with one_blas_thread(), ExitStack() as stack:
        logbook = None
        if log is not None:
            logbook = stack.enter_context(closing(Logbook.create(as_path(log, "log"), plan)))
        for output in run_loop(sensor, Controller(plan)):
            if isinstance(output, Outcome):
                collector.put(output)
                totals.add(output)
            elif logbook:
                logbook.append(output)
    return collector.result(totals, plan.header.settings.method)


def prepare(signal: ArrayLike | Signal, options: Mapping[str, Any]) -> tuple[Sensor, Plan]:
    """Check `acquire`'s options against a signal, and set up both ends. No decision is taken."""
    sensing = _pick(SensorOptions, options)
    sensing = replace(sensing, front_end=with_faults(sensing.front_end, {}))
    planner = Planner(_pick(ControllerOptions, options))
    signal = signal if isinstance(signal, Signal) else Signal(as_samples(signal))
    source = ArraySource(as_samples(signal.samples))
    declaration = declare(
        source,
        fit_to_dictionary(sensing, source.shape, planner.own.size if planner.own else None),
        name="acquire",
        rate=signal.rate,
        unit=signal.unit,
        default_frame=planner.method.frame,
    )
    return Sensor(source, declaration, sensing.front_end), planner.plan(declaration)


def _pick(kind: Any, options: Mapping[str, Any]) -> Any:
    return kind(**{name: options[name] for name in kind.__dataclass_fields__ if name in options})
