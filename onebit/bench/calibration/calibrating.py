"""`calibrate`: acquire a known reference, and fit the front end to its decisions."""

import os
import shutil
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from numpy.typing import ArrayLike

from acquisition.kinds.choice import options_taken
from acquisition.options import ControllerOptions, SensorOptions, split_options, with_options
from acquisition.sensor.hardware import Hardware
from acquisition.sensor.source import as_samples
from onebit.bench.calibration.bit_weights import measure_bit_weights
from onebit.bench.calibration.calibration import Calibration
from onebit.bench.calibration.measuring import measure, usable_frames
from onebit.feedback.monitoring import Notify, ignore
from onebit.files.paths import as_path, check_new_log
from onebit.files.signals import Signal
from onebit.live.options import ServerOptions
from onebit.live.service import Ending, attend, open_server
from onebit.loop.acquiring import acquire, prepare
from protocol.errors import OnebitError

_DECISIONS_PER_SAMPLE = 32  # as many rows as any later frame will take, so that a slow hold shows
_STAGES = 64  # so that blocks have several decisions, without which hysteresis cannot show


@with_options(SensorOptions, ControllerOptions)
def calibrate(
    reference: ArrayLike | Signal | None = None,
    *,
    log: str | os.PathLike[str] | None = None,
    sensor: Hardware | None = None,
    bind: str | None = None,
    insecure: bool = False,
    timeout: float | None = None,
    notify: Notify = ignore,
    **options: Any,
) -> Calibration:
    """Measure a front end's faults: those that `Calibration` lists.

    The reference goes through a simulated `front_end`, a `sensor` or one that connects at `bind`;
    or it already has, into `log`. It is acquired by `bayes`, which follows it through any fault,
    unless `method` is a search. In simulation, the frame is by default that of `method`.

    Parameters
    ----------
    reference : array or Signal, optional
        The true samples: at least four frames, which nearly fill the range. One tone will do.
        With none, `log` is a `sar` log of a sine, and only the DAC's bit weights are measured.
    log : path, optional
        With no other argument, a log of the reference to fit. Otherwise, a new file to keep it in.
    sensor : Hardware, optional
        An instrument that holds the reference's frames in turn.
    bind : str, optional
        Wait here for one sensor process or board that plays the reference.
    insecure : bool
        Allow that beyond loopback, where anyone could connect.
    timeout : float, optional
        Seconds to wait for it.
    notify : callable, optional
        Takes a line of text for each event of that wait.
    {options}

    Returns
    -------
    Calibration

    Examples
    --------
    >>> part = onebit.FrontEnd(noise=1e-4, weight_error=0.01)
    >>> measured = onebit.calibrate(np.sin(np.arange(256)), frame=8, front_end=part)
    >>> result = onebit.acquire(np.arange(64), front_end=part, calibration=measured)
    >>> bool(np.std(result.estimate - np.arange(64)) < 0.03)
    True
    """
    path = None if log is None else as_path(log, "log")
    if reference is None:
        if path is None or options or sensor is not None or bind:
            raise OnebitError("with no reference, give only `log`: a sar log of a sine")
        return measure_bit_weights(path)
    samples = as_samples(reference.samples if isinstance(reference, Signal) else reference)
    if sensor is not None and bind is not None:
        raise OnebitError("give `sensor` or `bind`, not both")
    if path is not None and not (options or sensor is not None or bind):
        return measure(samples, path)
    if path is not None and path.exists():
        raise OnebitError(f"{path} exists: to fit it, give no other option; or pick another name")
    if path is not None:
        check_new_log(path)
    sensing, _ = split_options("calibrate", options, SensorOptions, ControllerOptions)
    with TemporaryDirectory(prefix="onebit-") as folder:
        made = path or Path(folder, "reference.oblog")
        if bind is None:
            source = samples if sensor is None else sensor
            if sensor is None:
                if isinstance(reference, Signal):
                    options = {"rate": reference.rate, **options}
                plan = prepare(samples, **options)[1]
                usable_frames(samples, plan.header.sensor, plan.held)
                options = {**options, "frame": sensing.frame or _side(plan.header.sensor.frame)}
            acquire(source, log=made, **_for_following(options))
        else:
            serving = ServerOptions(logs=folder, insecure=insecure)
            shutil.move(_serve(bind, serving, options, timeout, notify), made)
        return measure(samples, made)


def _side(frame: tuple[int, ...]) -> int | None:
    return frame[0] if len(set(frame)) == 1 else None


def _for_following(options: dict[str, Any]) -> dict[str, Any]:
    """The options with `bayes` as the method, and with a budget."""
    if "matrix" not in options_taken(options.get("method") or "bayes"):
        return options
    options = {
        k: x for k, x in options.items() if k not in ("solver", "sparsity") and x is not None
    }
    if not options.keys() & {"measurements", "bits_per_sample"}:
        options = {"bits_per_sample": _DECISIONS_PER_SAMPLE, "stages": _STAGES, **options}
    return options | {"method": "bayes"}


def _serve(
    bind: str,
    serving: ServerOptions,
    options: dict[str, Any],
    timeout: float | None,
    notify: Notify,
) -> Path:
    """Serve one sensor, and return its log."""
    own = {spec.name for spec in fields(ControllerOptions)}
    if others := [name for name, value in options.items() if name not in own and value is not None]:
        raise OnebitError(f"`{others[0]}` is the sensor's to choose: leave it out with `bind`")
    control = ControllerOptions(**_for_following(options))
    with open_server(bind, serving, control, notify, once=True) as server:
        return Path(attend(server, Ending(once=True, timeout=timeout), notify)["log"])
