"""Here, or on a cluster."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from onebit.workers.cluster import Cluster
from onebit.workers.task import Workers


def open_workers(
    scheduler: str | None,
    local: Workers,
    timeout: float | None = None,
    notify: Callable[[str], None] = lambda text: None,
) -> AbstractContextManager[Workers]:
    """The cluster at the address `scheduler`, or with none, `local`."""
    return nullcontext(local) if scheduler is None else Cluster(scheduler, timeout, notify)
