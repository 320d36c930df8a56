"""`serve`: a controller in the background of a script or a notebook."""

import os
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from acquisition.network.server import Server
from acquisition.options import ControllerOptions, number, split_options, with_options
from onebit.feedback.monitoring import Notify, harmless, ignore
from onebit.live.options import ServerOptions
from onebit.live.service import ANY_LOCAL_PORT, announce_end, open_server
from onebit.logs.decoding import decode
from onebit.results.result import Result
from protocol import limits
from protocol.errors import AcquisitionError, OnebitError


class RunningController:
    """What `serve` returns. Leaving its `with` block, or `close`, stops all its threads.

    Attributes
    ----------
    endpoint : str
        Where sensors connect.
    """

    def __init__(self, server: Server, stack: ExitStack, method: object, notify: Notify) -> None:
        self.endpoint = server.endpoint
        self._server, self._stack, self._method, self._notify = server, stack, method, notify
        self._ended: dict[str, Path | OnebitError] = {}  # by name: the finished log, or why not
        self._stopped: str | None = None  # why, once it has
        self._steps = 0
        self._news, self._closing = threading.Condition(), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def result(self, name: str, timeout: float | None = None) -> Result:
        """Wait until a sensor's acquisition is over, and decode its log.

        Parameters
        ----------
        name : str
            The sensor's. If several acquisitions had it, the latest is taken.
        timeout : float, optional
            Seconds to wait before raising `OnebitError`. By default, there is no limit.
        """
        if timeout is not None:
            timeout = min(number("timeout", timeout, float, 0, limits.LARGEST), 1e9)
        with self._news:
            # A sensor hears of a refusal during a step, before this object does.
            seen = self._steps
            self._news.wait_for(lambda: self._steps > seen or self._stopped, 1.0)
            self._news.wait_for(lambda: name in self._ended or self._stopped, timeout)
            ended = self._ended.get(name)
        if ended is None:
            why = self._stopped or f"timed out after {timeout:g} s"
            raise AcquisitionError(f"{why}, and no sensor named {name!r} has finished")
        if isinstance(ended, OnebitError):
            raise ended
        return decode(ended, self._method, join=True)

    def close(self) -> None:
        """Stop serving, after any solve under way. Unfinished logs can be resumed."""
        self._closing.set()
        self._thread.join()

    def _run(self) -> None:
        why = "the controller was closed"
        try:
            with self._stack:
                while not self._closing.is_set():
                    self._step()
                self._step()  # a sensor that has just been told of its end has a result
        except Exception as error:  # such as one from `notify`; `result` reports it
            why = f"the controller failed with {error!r}"
        finally:
            with self._news:
                self._stopped = why
                self._news.notify_all()

    def _step(self) -> None:
        server = self._server
        ended = server.step()
        with self._news:
            self._steps += 1
            while server.refused:
                self._ended.update([server.refused.popleft()])
            for worker in [*server.workers, *ended]:
                self._ended.pop(worker.sensor.name, None)
                if outcome := worker.log if worker.finished else worker.error:
                    self._ended[worker.sensor.name] = outcome
            self._news.notify_all()
        for worker in ended:
            announce_end(worker, self._notify)


@with_options(ServerOptions, ControllerOptions)
def serve(
    logs: str | os.PathLike[str] = "logs",
    bind: str | None = None,
    *,
    notify: Notify = ignore,
    **options: Any,
) -> RunningController:
    """Start a controller, which serves any number of sensors until it is closed.

    Parameters
    ----------
    bind : str, optional
        Where sensors connect, such as "tcp://127.0.0.1:5555". By default, a free port on loopback.
    notify : callable, optional
        Takes a line of text for each event, such as a sensor that is refused. `print` will do.
    {options}

    Returns
    -------
    RunningController
        With `endpoint`, `result(name)` and `close()`. Use it in a `with` block.

    Examples
    --------
    >>> with onebit.serve(logs="logs", method="linear") as controller:
    ...     _ = onebit.sense(np.arange(100), connect=controller.endpoint, name="ramp")
    ...     result = controller.result("ramp")
    >>> result.estimate[1:4].round()
    array([1., 2., 3.])
    """
    kinds = ServerOptions, ControllerOptions
    serving, control = split_options("serve", options | {"logs": logs}, *kinds)
    notify = harmless(notify)
    with ExitStack() as stack:
        server = stack.enter_context(open_server(bind or ANY_LOCAL_PORT, serving, control, notify))
        return RunningController(server, stack.pop_all(), control.method, notify)
