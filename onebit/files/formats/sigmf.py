"""SigMF recordings, in their stored units. Complex samples have the channels I and Q."""

import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from sigmf import sigmffile

from acquisition.sensor.source import Samples
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording, numbered, pick_channel
from protocol.errors import OnebitError


def read(path: Path, reading: InputOptions, stack: ExitStack) -> Recording:
    """From either file of a pair, or an archive. The library would round samples to 32 bits."""
    try:
        with warnings.catch_warnings(action="ignore"):
            meta = sigmffile.fromfile(
                path if path.suffix == ".sigmf" else path.with_suffix(".sigmf-meta")
            )
        kind = sigmffile.dtype_info(meta.get_global_field("core:datatype"))
        count, names = (
            int(meta.sample_count),
            numbered(min(2**16, meta.get_global_field("core:num_channels", 1))),
        )
        rate = float(meta.get_global_field("core:sample_rate") or 0) or None
    except Exception as error:  # the library passes on whatever its parsers raise
        raise OnebitError(f"it is no sound SigMF recording ({error})") from None
    if meta.data_file is None:
        raise OnebitError(f"its samples, {path.with_suffix('.sigmf-data').name}, are missing")
    if any(capture.get("core:header_bytes") for capture in meta.get_captures()[1:]):
        raise OnebitError("it has headers between its captures, which onebit does not read")
    if kind["is_complex"]:
        names = [f"{part}{name * (len(names) > 1)}" for name in names for part in "IQ"]
    index, component = pick_channel(names, reading.channel), np.dtype(kind["component_dtype"])
    file = stack.enter_context(Path(meta.data_file).open("rb"))  # noqa: SIM115

    def slice_of(start: int, stop: int) -> Samples:
        file.seek(int(meta.data_offset) + start * len(names) * component.itemsize)
        values = np.fromfile(file, component, (min(stop, count) - start) * len(names))
        return values[index :: len(names)].astype(float)

    return Recording((count,), slice_of, rate, "", names, index)
