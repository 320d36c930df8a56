"""Workers on this machine's cores.

The standard pools of processes would need a `__main__` guard, outlive a killed parent, and lose
every task when one worker dies.
"""

import os
import signal
import socket
import subprocess
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack, closing, suppress
from itertools import islice
from multiprocessing.connection import Connection, wait
from typing import Any

from onebit.workers import ONE_BLAS_THREAD
from onebit.workers.task import Answer, Common, Died, Item, pack
from protocol.errors import AcquisitionError
from reconstruction.parallel import cores, one_thread

_ATTEMPTS = 3
_POLL_SECONDS = 1.0


class Threads:
    """For long solves, which release the GIL. The tasks share one copy of A."""

    def map(
        self,
        function: Callable[[Common, Item], Answer],
        common: Common,
        items: Iterable[tuple[int, Item]],
    ) -> Iterator[tuple[int, Answer | Died]]:
        """See `Workers.map`."""

        def perform(number: int, item: Item) -> tuple[int, Answer]:
            with one_thread():
                return number, function(common, item)

        waiting, pool = iter(items), futures.ThreadPoolExecutor(cores())
        running: set[futures.Future[tuple[int, Answer]]] = set()
        try:
            while running := running | {
                pool.submit(perform, *task) for task in islice(waiting, 2 * cores() - len(running))
            }:
                done, running = futures.wait(running, return_when=futures.FIRST_COMPLETED)
                yield from (future.result() for future in done)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


class Processes:
    """For short solves, which threads would spend waiting for the GIL."""

    def map(
        self,
        function: Callable[[Common, Item], Answer],
        common: Common,
        items: Iterable[tuple[int, Item]],
    ) -> Iterator[tuple[int, Answer | Died]]:
        """See `Workers.map`. A task whose worker dies is given to a new one."""
        packed, fresh = pack(function, common), iter(items)
        again: deque[tuple[int, Item]] = deque()
        deaths: Counter[int] = Counter()
        idle: list[_Child] = []
        busy: dict[Any, tuple[_Child, tuple[int, Item]]] = {}
        with ExitStack() as children:
            while True:
                while len(busy) < cores() and (task := again.pop() if again else next(fresh, None)):
                    child = idle.pop() if idle else children.enter_context(closing(_Child(packed)))
                    child.ask(task[1])
                    busy[child.connection] = child, task
                if not busy:
                    return
                ready = wait(busy, _POLL_SECONDS)
                for child, _ in () if ready else busy.values():
                    child.clear_if_dead()
                for connection in ready:
                    child, task = busy.pop(connection)
                    if not isinstance(answer := child.answer(), Died):
                        idle.append(child)
                    elif deaths[task[0]] < _ATTEMPTS - 1:
                        deaths[task[0]] += 1
                        again.append(task)
                        continue
                    yield task[0], answer


class _Child:
    """A worker process. See `onebit.workers.child` for its side."""

    def __init__(self, packed: bytes) -> None:
        mine, theirs = socket.socketpair()
        with theirs:
            try:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "onebit.workers.child", str(theirs.fileno())],
                    stdin=subprocess.PIPE,
                    pass_fds=[theirs.fileno()],
                    env=os.environ | ONE_BLAS_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
                    start_new_session=True,  # so that Ctrl-C reaches only the parent
                )
            except OSError as error:
                mine.close()
                raise AcquisitionError(f"cannot start a worker: {error.strerror}") from None
        self.connection = Connection(mine.detach())
        self.ask(packed)

    def ask(self, item: object) -> None:
        with suppress(OSError):  # `answer` will find that it has died
            self.connection.send(item)

    def answer(self) -> Any:
        try:
            answer, error = self.connection.recv()
        except (EOFError, OSError):
            self.close()
            return Died()
        if error:
            raise error
        return answer

    def clear_if_dead(self) -> None:
        """What a dead worker had forked would keep its socket open, and its death unseen."""
        if self._process.poll() is not None:
            self._kill_group()

    def close(self) -> None:
        if not self.connection.closed:
            with self._process, self.connection:
                self._kill_group()

    def _kill_group(self) -> None:
        with suppress(OSError):
            os.killpg(self._process.pid, signal.SIGKILL)
