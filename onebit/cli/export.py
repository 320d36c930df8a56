"""`onebit export`."""

from contextlib import ExitStack
from pathlib import Path

from acquisition.options import number
from onebit.cli.console import notice, report
from onebit.export import vectors, writers
from onebit.files.opening import open_signal
from onebit.files.paths import make_folder
from onebit.files.reading import InputOptions
from protocol.log_reader import LogReader


def export(
    log: Path,
    out: Path,
    frames: range,
    reference: str | None,
    reading: InputOptions,
    decision_rate: float,
    scalar: bool,
    as_json: bool,
) -> None:
    """Write some frames of a log in every format."""
    number("--decision-rate", decision_rate, float, 0.01, 1e10)
    with ExitStack() as stack:
        reader = stack.enter_context(LogReader(log))
        truth = None if reference is None else stack.enter_context(open_signal(reference, reading))
        found = vectors.collect(reader, frames, truth)
    make_folder(out)
    writers.remove_stale(out)
    if wrong := found.unexplained():
        notice(
            f"warning: an ideal comparator on {reference} differs in {wrong:,} decisions: it is "
            "another signal, or the front end had faults"
        )
    for write in (writers.write_npz, writers.write_csv, writers.write_header, writers.write_hex):
        write(found, out)
    writers.write_vcd(found, out, decision_rate, scalar)
    report({"decisions": found.constants["DECISIONS"], "folder": str(out)}, as_json)
