"""NumPy's .npz archives."""

import tempfile
import zipfile
import zlib
from contextlib import ExitStack
from pathlib import Path
from shutil import copyfileobj

from onebit.files.formats import npy
from onebit.files.formats.arrays import from_variables
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording
from protocol.errors import OnebitError


def read(path: Path, reading: InputOptions, stack: ExitStack) -> Recording:
    """One array. They are unpacked to a temporary folder, and mapped from there."""
    folder, variables = Path(stack.enter_context(tempfile.TemporaryDirectory())), {}
    try:
        with zipfile.ZipFile(path) as archive:
            for index, name in enumerate(n for n in archive.namelist() if n.endswith(".npy")):
                with archive.open(name) as source, (folder / str(index)).open("wb") as target:
                    copyfileobj(source, target)
                variables[name.removesuffix(".npy")] = npy.Mapped(folder / str(index))
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise OnebitError(f"it is cut short or damaged ({error})") from None
    if not variables:
        raise OnebitError("it is a zip archive with no arrays. Save a spreadsheet as CSV")
    return from_variables(variables, reading.channel, matrices_are_images=True)
