"""PNG images, as raw pixel values."""

import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from PIL import Image

from acquisition.source import ArraySource
from onebit.files.recording import Channel, Recording, pick_channel
from protocol.errors import OnebitError

MAX_PIXELS = 10**8


def read(path: Path, channel: Channel, stack: ExitStack) -> Recording:
    """One channel of an image. A palette is looked up."""
    too_large = OnebitError(f"it declares more pixels than the limit of {MAX_PIXELS:,}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with Image.open(path) as file:
                if file.width * file.height > MAX_PIXELS:
                    raise too_large
                image: Image.Image = file
                if file.mode == "P":
                    image = file.convert("RGBA" if file.has_transparency_data else "RGB")
                names = image.getbands()
                index = pick_channel(names, channel)
                pixels = np.asarray(image.getchannel(index) if len(names) > 1 else image)
    except Image.DecompressionBombError:
        raise too_large from None
    except (OSError, SyntaxError, ValueError) as error:
        raise OnebitError(f"it is cut short or damaged ({error})") from None
    with path.open("rb") as raw:
        if len(names) > 1 and raw.read(25)[24:] == b"\x10":
            raise OnebitError(
                "it is a 16-bit colour PNG, which would lose its depth: save one channel"
            )
    return Recording(pixels.shape, ArraySource(pixels).read, channels=names, channel=index)
