"""PNG, TIFF and JPEG images, as raw pixel values at their full depth."""

import warnings
from contextlib import ExitStack, suppress
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from acquisition.sensor.source import ArraySource
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording, numbered, pick_channel
from protocol.errors import OnebitError

MAX_PIXELS = 10**8
_TOO_LARGE = f"it declares more pixels than the limit of {MAX_PIXELS:,}"


def read(path: Path, reading: InputOptions, stack: ExitStack) -> Recording:
    """One channel of the first image in a file. A palette is looked up."""
    with path.open("rb") as file:
        head = file.read(26)
    try:
        with warnings.catch_warnings(action="ignore"):
            pixels = _tiff(path) if head[:2] in (b"II", b"MM") else None
            pixels = _common(path, head) if pixels is None else pixels
    except Image.DecompressionBombError:
        raise OnebitError(_TOO_LARGE) from None
    except (OnebitError, MemoryError):
        raise
    except Exception as error:  # each decoder has its own kinds
        raise OnebitError(f"it is cut short or damaged ({error})") from None
    count = pixels.shape[2] if pixels.ndim == 3 else 1
    names = {2: ["L", "A"], 3: list("RGB"), 4: list("RGBA")}.get(count) or numbered(count)
    index = pick_channel(names, reading.channel)
    plane = pixels[:, :, index] if pixels.ndim == 3 else pixels
    return Recording(plane.shape, ArraySource(plane).read, channels=names, channel=index)


def _tiff(path: Path) -> NDArray[Any] | None:
    """Those deeper than 8 bits, which Pillow would narrow or refuse."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if page.imagelength * page.imagewidth > MAX_PIXELS or prod(page.shape) > 4 * MAX_PIXELS:
            raise OnebitError(_TOO_LARGE)
        if page.bitspersample <= 8:
            return None
        with suppress(*((ValueError, ImportError) if page.samplesperpixel == 1 else ())):
            pixels = page.asarray()  # with a codec that is not installed, Pillow gets its turn
            return np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels
    return None


def _common(path: Path, head: bytes) -> NDArray[Any]:
    with Image.open(path) as image:
        if image.width * image.height > MAX_PIXELS:
            raise OnebitError(_TOO_LARGE)
        if image.format == "PNG" and head[24] == 16 and head[25]:  # Pillow narrows 16-bit colour
            import png

            width, height, rows, _ = png.Reader(bytes=path.read_bytes()).read()
            return np.array([np.asarray(row) for row in rows]).reshape(height, width, -1)
        if image.mode in ("P", "PA", "CMYK", "YCbCr"):
            return np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
        return np.asarray(image)
