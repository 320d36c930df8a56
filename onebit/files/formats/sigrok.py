"""Sessions of sigrok and PulseView: a zip archive of metadata and raw logic samples."""

import configparser
import re
import shutil
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from acquisition.sensor.source import Samples
from onebit.files.formats.arrays import ArrayTable
from onebit.files.table import Table
from onebit.files.units import PREFIXES
from onebit.files.unpacking import unzipped
from protocol.encoding import decoded
from protocol.errors import OnebitError

_SAMPLES = re.compile(r"logic-1(?:-(\d+))?")
_RATE = re.compile(r"([\d.]+) *([kMG]?)(?:Hz)?")
_LARGEST_METADATA = 2**20


def open_session(path: Path, stack: ExitStack) -> Table:
    """A column for each logic channel."""
    members = unzipped(path, ("",), stack)
    parts = sorted((int(m[1] or 0), members[m[0]]) for m in map(_SAMPLES.fullmatch, members) if m)
    if not parts or "metadata" not in members:
        raise OnebitError("it is no sigrok session with logic channels")
    metadata = configparser.ConfigParser(interpolation=None)
    try:
        with members["metadata"].open("rb") as file:
            metadata.read_string(decoded(file.read(_LARGEST_METADATA)))
        device = metadata["device 1"]
        size, stated = int(device["unitsize"]), _RATE.fullmatch(device.get("samplerate", ""))
        rate = float(stated[1]) * 10.0 ** PREFIXES[stated[2]] if stated else None
        probes = {device[key]: int(key[5:]) - 1 for key in device if key.startswith("probe")}
        if not probes or not all(0 <= bit < 8 * size for bit in probes.values()):
            raise ValueError("its channels do not fit its samples")
    except (configparser.Error, KeyError, ValueError) as error:
        raise OnebitError(f"its metadata is damaged ({error})"[:200]) from None
    whole = stack.enter_context(parts[0][1].open("a+b"))
    for _, part in parts[1:]:
        with part.open("rb") as file:
            shutil.copyfileobj(file, whole)

    def read(bit: int, start: int, stop: int) -> Samples:
        whole.seek(start * size)
        data = np.frombuffer(whole.read((stop - start) * size), np.uint8)
        return (data[bit // 8 :: size] >> bit % 8 & 1).astype(float)

    readers = {name: partial(read, bit) for name, bit in probes.items()}
    return ArrayTable(readers, whole.seek(0, 2) // size, rate)
