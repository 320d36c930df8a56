"""`export_vectors`."""

import os
from pathlib import Path
from typing import Any

from acquisition.log.walk import frames_asked
from acquisition.options import number
from onebit.bench.captures.exported import write_blank_records
from onebit.bench.export import vectors, writers
from onebit.bench.export.folder import exporting_to
from onebit.feedback.monitoring import Notify, ignore
from onebit.files.opening import open_reference
from onebit.files.paths import as_path
from onebit.results.scoring import reference_warnings
from protocol.log_reader import LogReader


def export_vectors(
    log: str | os.PathLike[str],
    out: str | os.PathLike[str] = "vectors",
    *,
    frames: range | None = None,
    reference: object = None,
    method: object = None,
    decision_rate: float = 1e6,
    scalar: bool = False,
    notify: Notify = ignore,
) -> dict[str, Any]:
    """Write golden vectors from a log: CSV, .npz, a C header, $readmemh files and a VCD waveform.

    Parameters
    ----------
    log : path
    out : path
        A folder for the files.
    frames : range, optional
        Only these frames.
    reference : array, Signal or path, optional
        The true signal, so that the samples are written too.
    method : class, optional
        Your own search, if the log is of one.
    decision_rate : float
        Decisions per second, for the waveform's times.
    scalar : bool
        Only one-bit wires in the waveform, as sigrok needs.
    notify : callable, optional
        Takes a warning if an ideal comparator on the reference gives other decisions.

    Returns
    -------
    dict
        Every array and constant by its name, as in vectors.npz.

    Examples
    --------
    >>> _ = onebit.acquire(np.arange(8), method="linear", measurements=32, log="ramp.oblog")
    >>> onebit.export_vectors("ramp.oblog", "vectors")["rows"].shape
    (32, 8)
    """
    folder = as_path(out, "`out`")
    decision_rate = number("`decision_rate`", decision_rate, float, 0.01, 1e10)
    with LogReader(as_path(log, "`log`")) as reader, open_reference(reference) as truth:
        found = vectors.collect(reader, frames_asked(frames), truth, method)
        for warning in reference_warnings(truth, found.sensor):
            notify(f"warning: {warning}")
    if wrong := found.unexplained():
        notify(
            f"warning: an ideal comparator on the reference differs in {wrong:,} decisions: it is "
            "another signal, or the front end had faults"
        )
    with exporting_to(folder, reference if isinstance(reference, str | Path) else None) as draft:
        for write in writers.write_npz, writers.write_csv, writers.write_header, writers.write_hex:
            write(found, draft)
        if frames is None:
            write_blank_records(as_path(log, "`log`"), draft)
        writers.write_vcd(found, draft, decision_rate, scalar)
    return {**found.arrays, **found.constants}
