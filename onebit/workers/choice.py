"""Here, or on a cluster."""

from collections.abc import Callable

from onebit.workers.cluster import Cluster
from onebit.workers.task import Workers


def choose_workers(
    scheduler: str | None,
    local: Workers,
    timeout: float | None = None,
    notify: Callable[[str], None] = lambda text: None,
) -> Workers:
    """The cluster at the address `scheduler`, or with none, `local`."""
    return local if scheduler is None else Cluster(scheduler, timeout, notify)
