"""NumPy's .npz archives."""

from contextlib import ExitStack
from pathlib import Path

from onebit.files.formats import npy
from onebit.files.formats.arrays import from_variables
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording
from onebit.files.unpacking import unzipped
from protocol.errors import OnebitError


def read(path: Path, reading: InputOptions, stack: ExitStack) -> Recording:
    """One array. They are unpacked to a temporary folder, and mapped from there."""
    members = unzipped(path, (".npy",), stack)
    if not members:
        raise OnebitError(
            "it is a zip archive with no arrays. Unpack it, or save a spreadsheet as CSV"
        )
    variables = {name.removesuffix(".npy"): npy.Mapped(file) for name, file in members.items()}
    return from_variables(variables, reading.channel, matrices_are_images=True)
