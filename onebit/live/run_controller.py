"""The controller process of `onebit run`. It is never told where the signal is.

It reads its orders as one line of JSON, answers in lines of JSON, and ends the moment that its
standard input closes, which happens however its parent dies.
"""

import json
import os
import shutil
import sys
import threading
from contextlib import closing
from pathlib import Path
from typing import Any

from onebit.feedback.monitoring import forward_logging
from onebit.feedback.stderr import never_block_on_stderr
from protocol.errors import AcquisitionError, OnebitError


def main() -> None:
    """Serve the one sensor that the parent runs."""
    orders = json.loads(sys.stdin.readline() or "null") or sys.exit(1)
    never_block_on_stderr()
    sys.stdout = sys.stderr  # what a user's own method prints must not pass for an answer
    forward_logging(lambda text: print(text, file=sys.stderr, flush=True))
    threading.Thread(target=_end_with_parent, args=[orders["scratch"]], daemon=True).start()
    try:
        _say(summary=_serve(orders))
    except OnebitError as error:
        _say(error=str(error), bad_input=not isinstance(error, AcquisitionError))
    threading.Event().wait()


def _end_with_parent(scratch: str) -> None:
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)  # each record of the log is written whole, so there is nothing to unwind


def _say(**answer: Any) -> None:
    print(json.dumps(answer), file=sys.__stdout__, flush=True)


def _serve(orders: dict[str, Any]) -> dict[str, Any]:
    from acquisition.controller.logbook import Logbook
    from acquisition.kinds.choice import planner_for
    from acquisition.network.server import Server
    from acquisition.network.worker import Storage
    from acquisition.options import ControllerOptions
    from onebit.live.service import ANY_LOCAL_PORT, Ending, attend
    from onebit.loop.plugins import with_plugins
    from onebit.results.estimate_file import EstimateFile
    from protocol.transport import Listener

    planner, log = planner_for(with_plugins(ControllerOptions(**orders["options"]))), orders["log"]
    storage = Storage(
        lambda plan, _: Logbook.create(Path(log), plan) if log else None,
        lambda plan, _: EstimateFile(Path(orders["estimate"]), plan.header),
    )
    with closing(Listener(ANY_LOCAL_PORT)) as listener:
        needs = planner.needs
        needs.warm_up()
        _say(endpoint=listener.endpoint, needs=vars(needs) | {"own_search": bool(needs.own_search)})
        server = Server(
            listener,
            planner,
            storage,
            lambda text: None,
            capacity=1,
            memory=2**62,
            idle_seconds=float("inf"),
        )
        return attend(server, Ending(once=True))


if __name__ == "__main__":
    main()
