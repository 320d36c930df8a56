"""WAV and FLAC files, through libsndfile, scaled to ±1."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import soundfile

from acquisition.sensor.source import Samples
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording, numbered, pick_channel
from protocol.errors import OnebitError


def read(path: Path, reading: InputOptions, stack: ExitStack) -> Recording:
    """One channel of a sound file."""
    try:
        file = stack.enter_context(
            soundfile.SoundFile(stack.enter_context(path.open("rb")).fileno(), closefd=False)
        )
    except soundfile.LibsndfileError as error:
        raise OnebitError(f"it is cut short or damaged ({error.error_string})") from None
    names = numbered(file.channels)
    index = pick_channel(names, reading.channel)

    def slice_of(start: int, stop: int) -> Samples:
        try:
            file.seek(start)
            samples = file.read(stop - start, dtype="float64", always_2d=True)
        except soundfile.LibsndfileError as error:
            raise OnebitError(
                f"{path} is damaged after sample {start:,}: {error.error_string}"
            ) from None
        if len(samples) < min(stop, file.frames) - start:
            raise OnebitError(f"{path} is cut short at sample {start + len(samples):,}")
        return np.ascontiguousarray(samples[:, index], float)

    notices = []
    if re.search(r"^data : \d+ \(should be", file.extra_info, re.MULTILINE):
        notices.append("the file is shorter than its header says: it may have been cut short")
    return Recording(
        (file.frames,), slice_of, float(file.samplerate), "full scale", names, index, notices
    )
