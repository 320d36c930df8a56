"""`onebit export`."""

from pathlib import Path
from typing import Annotated, Any

import onebit
from onebit.cli.console import notice, report
from onebit.cli.parameters import Frames, Json, Log, Reference, flag
from onebit.files.reading import InputOptions
from onebit.loop.plugins import load, parse_frames


def command(
    log: Log,
    *,
    out: Annotated[Path, flag("A folder for the files.")] = Path("vectors"),
    frames: Frames = None,
    reference: Reference = None,
    method: Annotated[str | None, flag("Your own search, if the log is of one.")] = None,
    decision_rate: Annotated[float, flag("Decisions per second, for the waveform's times.")] = 1e6,
    scalar: Annotated[bool, flag("Only one-bit wires, as sigrok needs.", "--scalar")] = False,
    as_json: Json = False,
    reading: InputOptions,
) -> None:
    """Write golden vectors from LOG: CSV, .npz, a C header, $readmemh files and a VCD waveform."""
    from onebit.files.opening import open_reference

    more: dict[str, Any] = {
        "method": load(method),
        "decision_rate": decision_rate,
        "scalar": scalar,
    }
    with open_reference(reference, reading) as truth:
        vectors = onebit.export_vectors(
            log, out, frames=parse_frames(frames), reference=truth, notify=notice, **more
        )
    report({"decisions": vectors["DECISIONS"], "folder": str(out)}, as_json)
