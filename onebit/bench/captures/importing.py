"""`import_capture`."""

import os
import tempfile
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from acquisition.estimation.troubles import Trouble
from acquisition.kinds.choice import options_taken
from onebit.bench.captures.bench import Playback, projection_records
from onebit.bench.captures.capture import read_capture
from onebit.bench.captures.checking import check_columns
from onebit.bench.captures.exported import RECORDS_FILE, refilled
from onebit.files.paths import as_path, check_new_log
from onebit.logs.decoding import decode
from onebit.loop.acquiring import acquire
from onebit.results.result import Result
from protocol.errors import OnebitError
from protocol.log_writer import LogWriter
from protocol.records import Record
from reconstruction.parallel import one_blas_thread

_FIXED = {"measurements", "stages", "bits_per_sample", "target_error", "batch"}


def import_capture(
    capture: str | os.PathLike[str], log: str | os.PathLike[str], **options: Any
) -> Result:
    """Make a log from what a bench recorded, or from the files of `export_vectors`.

    Parameters
    ----------
    capture : path
        CSV or .npz, with an entry for each decision; or an export's folder. docs/firmware.md names
        the columns.
    log : path
        A new file. It is written only if the whole capture decodes.
    **options
        Those of `acquire` that describe the bench: a range, `frame`, `matrix`, `front_end`, `rate`.
        For a search, also `method` and its settings. An export needs only your own `method`.

    Returns
    -------
    Result
        The new log, decoded.

    Examples
    --------
    >>> np.savez("bench.npz", decisions=[1, 0, 0, 1])
    >>> options = {"method": "sar", "resolution": 2, "input_range": (0, 4)}
    >>> onebit.import_capture("bench.npz", "bench.oblog", **options).estimate
    array([2.5, 1.5])
    """
    path, target = as_path(capture, "`capture`"), as_path(log, "`log`")
    check_new_log(target)
    found = read_capture(path := path / "vectors.npz" if path.is_dir() else path)
    method, blank = options.get("method"), path.with_name(RECORDS_FILE)
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        draft = Path(folder, target.name)
        if path.stem == blank.stem and (blank.exists() or blank.with_suffix(".vh").exists()):
            if not blank.exists():
                raise OnebitError(f"{path} is part of a log: only a whole log's export imports")
            if extra := options.keys() - {"method"}:
                raise OnebitError(f"an export holds its own settings: leave `{min(extra)}` out")
            _write(refilled(blank, found), draft)
            check_columns(found, draft, method, is_export=True)
        elif "matrix" not in options_taken(method or "bayes"):  # the decisions alone will do
            acquire(playback := Playback(found), log=draft, **options)
            check_columns(found, draft, method, is_export=False)
            if playback.is_cut:
                raise OnebitError(
                    f"{path} ends inside a sample: it is cut short, or of other settings"
                )
        elif extra := options.keys() & (_FIXED if method in (None, "bayes") else {"method"}):
            raise OnebitError(
                f"the capture fixes the loop, and bayes reads it: leave `{min(extra)}` out"
            )
        else:
            with one_blas_thread():
                _write(projection_records(found, options), draft)
        result = decode(draft, method=method)
        draft.rename(target)
    notes = (Trouble("passed_over", cause=title) for title in found.passed_over)
    return replace(result, troubles=(*result.troubles, *notes))


def _write(records: Iterable[Record], path: Path) -> None:
    with closing(LogWriter(path, must_be_new=True)) as writer:
        for record in records:
            writer.append(record)
        writer.sync()
