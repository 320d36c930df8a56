"""`acquire`: the loop in one process."""

import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

from numpy.typing import ArrayLike

from acquisition.controller.logbook import Logbook
from acquisition.controller.machine import Controller
from acquisition.estimation.outcome import Outcome
from acquisition.kinds.choice import planner_for
from acquisition.loop import run_loop
from acquisition.options import ControllerOptions, SensorOptions, split_options, with_options
from acquisition.planning.plan import Plan
from acquisition.sensor.machine import Sensor
from onebit.files.paths import as_path
from onebit.files.stream import Stream
from onebit.loop.sources import AnySource, keeping_good_samples, make_sensor
from onebit.results.estimate import Estimate
from onebit.results.result import Collector, Result
from onebit.results.summary import summarise
from protocol.errors import OnebitError
from protocol.records import End
from reconstruction.parallel import one_blas_thread


@with_options(SensorOptions, ControllerOptions)
def acquire(
    signal: AnySource,
    *,
    method: str | Callable[..., object] = "ssr",
    frame: int | None = None,
    measurements: int | None = None,
    bits_per_sample: float | None = None,
    stages: int | None = None,
    dictionary: str | ArrayLike | None = None,
    sparsity: float | None = None,
    input_range: tuple[float, float] | None = None,
    norm_bound: float | None = None,
    target_error: float | None = None,
    matrix: str | os.PathLike[str] | ArrayLike = "gaussian",
    solver: str = "fast",
    batch: int | None = None,
    resolution: int | None = None,
    deadline: int | None = None,
    order: int | None = None,
    front_end: object = None,
    calibration: object = None,
    seed: int = 0,
    rate: float | None = None,
    log: str | os.PathLike[str] | None = None,
) -> Result:
    """Acquire a signal through a comparator, with both ends of the loop in this process.

    Parameters
    ----------
    signal : array, Signal, iterator of arrays, or Hardware
        A 1-D signal or a 2-D image; a live stream; or an instrument.
    {options}
    rate : float, optional
        Samples per second, in place of the signal's own.
    log : path, optional
        A new file for the decisions, from which `decode` rebuilds the same estimate.

    Returns
    -------
    Result
        The estimate, which comes from the decisions alone.

    Examples
    --------
    >>> signal = np.sin(np.arange(256) / 9)
    >>> result = onebit.acquire(signal, method="linear", bits_per_sample=24)
    >>> result.decisions, bool(np.std(result.estimate - signal) < 1e-3)
    (6144, True)
    """
    options = {name: value for name, value in locals().items() if name not in ("signal", "log")}
    with one_blas_thread(), keeping_good_samples(signal) as source, ExitStack() as stack:
        sensor, plan = prepare(source, **options)
        collector, totals = Collector(Estimate(plan.header)), plan.totals()
        logbook = None
        if log is not None:
            logbook = stack.enter_context(closing(Logbook.create(as_path(log, "log"), plan)))
        for output in run_loop(sensor, controller := Controller(plan)):
            if isinstance(output, Outcome):
                collector.put(output)
                totals.add(output)
                continue
            if isinstance(output, End):
                totals.add_end(output)
            if logbook:
                logbook.append(output)
    if not totals.samples:
        raise OnebitError("the source gave no samples")
    collector.settle(controller.work.length)
    return collector.result(summarise(plan, totals))


def prepare(
    signal: AnySource | Stream, rate: float | None = None, **options: Any
) -> tuple[Sensor, Plan]:
    """Check `acquire`'s options against a signal, and set up both ends. No decision is taken."""
    sensing, control = split_options("acquire", options, SensorOptions, ControllerOptions)
    planner = planner_for(control)
    sensor = make_sensor(signal, sensing, "acquire", rate, planner.needs)
    return sensor, planner.plan(sensor.hello)
