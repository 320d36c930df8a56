"""The controller's view of its sensors: a live table on a terminal, and plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from acquisition.geometry import frame_count
from acquisition.network.server import Server
from acquisition.network.worker import SensorWorker
from onebit.cli.console import notice, terminal
from onebit.text import printable

COLUMNS = ("sensor", "frames", "decisions per second", "predicted rms error", "retries")
_TABLE_SECONDS, _LINE_SECONDS = 0.5, 10.0


@contextmanager
def watching(server: Server) -> Iterator[Callable[[], None]]:
    """Gives a function to call often, which shows the sensors when that is due."""
    if not sys.stderr.isatty():
        yield _Sampler(server, _LINE_SECONDS, _as_lines)
        return

    from rich.live import Live
    from rich.table import Table
    from rich.text import Text

    with Live(
        console=terminal(), auto_refresh=False, transient=True, redirect_stdout=False
    ) as live:

        def as_table(rows: list[list[str]]) -> None:
            table = Table(*COLUMNS, box=None)
            for column in table.columns[1:]:
                column.justify = "right"
            for row in rows:
                table.add_row(*(Text(printable(cell)) for cell in row))
            live.update(table if rows else Text(), refresh=True)

        yield _Sampler(server, _TABLE_SECONDS, as_table)


def _as_lines(rows: list[list[str]]) -> None:
    for name, *cells in rows:
        notice(f"{name}: " + ", ".join(f"{c} {v}" for c, v in zip(COLUMNS[1:], cells, strict=True)))


class _Sampler:
    def __init__(
        self, server: Server, seconds: float, show: Callable[[list[list[str]]], None]
    ) -> None:
        self._server, self._seconds, self._show = server, seconds, show
        self._when = time.monotonic()
        self._before: dict[SensorWorker, int] = {}

    def __call__(self) -> None:
        if (elapsed := time.monotonic() - self._when) < self._seconds:
            return
        rows, counts = [], {}
        for worker in self._server.workers:
            if (session := worker.session) is None:
                continue
            sensor, controller, totals = worker.sensor, session.controller, worker.totals
            counts[worker] = controller.decisions
            rate = (counts[worker] - self._before.get(worker, worker.inherited)) / elapsed
            total = f" of {frame_count(sensor.shape, sensor.frame):,}" if sensor.shape else ""
            error = totals.predicted_rms if totals.frames else controller.predicted_rms
            shown = "-" if error is None else f"{error:.2g}"
            rows.append(
                [
                    sensor.name,
                    f"{controller.frames:,}{total}",
                    f"{rate:,.0f}",
                    shown,
                    f"{session.link.retries}",
                ]
            )
        self._when, self._before = time.monotonic(), counts
        self._show(rows)
