"""All printing. Results go to standard output; progress and notices to standard error."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

from onebit.text import printable

if TYPE_CHECKING:
    from rich.console import Console

Advance = Callable[[float, str], None]  # frames done, and a word on the work in hand
_LINE_SECONDS = 10.0

_LABELS: dict[str, tuple[str, str]] = {
    "method": ("method", "{}"),
    "samples": ("samples", "{:,}"),
    "frames": ("frames", "{:,}"),
    "decisions": ("decisions", "{:,}"),
    "bits_per_sample": ("decisions per sample", "{:.4g}"),
    "snr_db": ("SNR", "{:.1f} dB"),
    "psnr_db": ("PSNR", "{:.1f} dB"),
    "rms_error": ("rms error", "{:.3g}"),
    "predicted_rms_error": ("predicted rms error", "{:.3g}"),
    "sndr_db": ("SNDR", "{:.1f} dB"),
    "enob": ("ENOB", "{:.2f} bits"),
    "sfdr_db": ("SFDR", "{:.1f} dB"),
    "thd_db": ("THD", "{:.1f} dB"),
    "calibration": ("calibration", "{}"),
    "hold_seconds": ("frame held for", "{:.3g} s"),
    "sample_rate": ("sample rate, at most", "{:,.4g} Hz"),
    "agreed": ("agree with the log", "all {:,}"),
    "garbled": ("garbled messages", "{:,}"),
    "trials": ("trials", "{:,}"),
    "folder": ("folder", "{}"),
    "seconds": ("time", "{:.1f} s"),
    "log": ("log", "{}"),
    "report": ("report", "{}"),
    "table": ("table", "{}"),
    "means": ("means", "{}"),
    "plot": ("plot", "{}"),
    "out": ("estimate", "{}"),
}


@cache
def terminal() -> "Console":
    """Standard error, with no markup, since names come from outside."""
    from rich.console import Console

    return Console(stderr=True, markup=False, highlight=False, emoji=False)


def notice(text: str) -> None:
    """One line on standard error. On a terminal it goes above any progress bar."""
    if sys.stderr.isatty():
        terminal().print(printable(text), soft_wrap=True)
    else:
        sys.stderr.write(f"{printable(text)}\n")
        sys.stderr.flush()


def report(summary: dict[str, Any], as_json: bool) -> None:
    """A command's result."""
    for warning in summary.get("warnings", ()):
        notice(f"warning: {warning}")
    if as_json:
        print(json.dumps(summary, allow_nan=False), flush=True)
        return
    found = ", ".join(
        f"{name} {volts:.3g}" for name, volts in summary.get("calibration", {}).items()
    )
    summary = summary | {"calibration": found or None}
    for key, (label, form) in _LABELS.items():
        if summary.get(key) is not None:
            print(f"{label:<20} {printable(form.format(summary[key]))}", flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Aligned columns, never cut or wrapped, without those that are empty."""
    lines = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    columns = [column for column in zip(*lines, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    for cells in zip(*columns, strict=True):
        print("  ".join(map(str.ljust, cells, widths)).rstrip())
    print()


@contextmanager
def progress(title: str, frames: int | None) -> Iterator[Advance]:
    """A bar on a terminal; elsewhere, a line now and then."""
    if not sys.stderr.isatty():
        due = time.monotonic() + _LINE_SECONDS

        def line(done: float, detail: str) -> None:
            nonlocal due
            if time.monotonic() > due:
                due = time.monotonic() + _LINE_SECONDS
                share = f"{done / frames:.0%}" if frames else f"{done:,.0f} frames"
                notice(f"{title}: {share}, {detail}")

        yield line
        return

    from rich import progress as bars

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.fields[detail]}", markup=False),
    )
    with bars.Progress(*columns, console=terminal(), redirect_stdout=False) as bar:
        task = bar.add_task(printable(title), total=frames, detail="starting")
        yield lambda done, detail: bar.update(task, completed=done, detail=detail)
