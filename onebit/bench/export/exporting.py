"""`export_vectors`."""

import os
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from acquisition.kinds.choice import read_plan
from acquisition.log.walk import frames_asked
from acquisition.options import number
from onebit.bench.captures.exported import write_blank_records
from onebit.bench.export import vectors, writers
from onebit.bench.export.folder import exporting_to
from onebit.feedback.monitoring import Notify, ignore
from onebit.files.opening import open_reference
from onebit.files.paths import as_path
from onebit.logs.sets import one_log
from onebit.results.scoring import reference_troubles
from protocol.log_reader import LogReader
from reconstruction.parallel import one_blas_thread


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
    path, wanted = one_log(log), frames_asked(frames)
    with LogReader(path) as reader, open_reference(reference) as truth, ExitStack() as stack:
        plan = read_plan(reader, method, solving=False)
        vectors.check_size(reader, plan, wanted)
        given = reference if isinstance(reference, str | Path) else None
        draft = stack.enter_context(exporting_to(folder, given))
        found = stack.enter_context(closing(vectors.Vectors(plan.header.sensor)))
        with one_blas_thread():
            vectors.collect(found, reader, plan, wanted, truth)
        for trouble in reference_troubles(truth, found.sensor):
            notify(f"warning: {trouble}")
        if found.unexplained:
            notify(
                f"warning: an ideal comparator on the reference differs in {found.unexplained:,} "
                "decisions: it is another signal, or the front end had faults"
            )
        for write in (
            writers.write_npz,
            writers.write_csv,
            writers.write_header,
            writers.write_hex,
        ):
            write(found, draft)
        if frames is None:
            write_blank_records(path, draft)
        writers.write_vcd(found, draft, decision_rate, scalar)
        return {name: spool.array() for name, spool in found.arrays.items()} | found.constants
