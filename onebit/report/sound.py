"""Players for the estimates of one signal, and for its reference."""

import base64
import io
from collections.abc import Iterator

import numpy as np
import soundfile

from onebit.report.decoded import DecodedLog
from onebit.report.figures import safe

_AUDIBLE_HZ = (4000, 192_000)
_PART = 2**14  # samples. One large write overflows the encoder's stack


def players(logs: list[DecodedLog], most: int) -> Iterator[str]:
    """Each has at most `most` samples. All have one gain, so that they can be compared."""
    first, rate = logs[0], round(logs[0].result.rate or 0)
    if first.is_image or not _AUDIBLE_HZ[0] <= rate <= _AUDIBLE_HZ[1]:
        return
    sounds = {f"{one.label}: the estimate": one.estimate for one in logs}
    sounds |= {"The reference": first.truth} if first.truth else {}

    def parts(name: str) -> Iterator[np.ndarray]:
        length = min(sounds[name].shape[0], most)
        for start in range(0, length, _PART):
            part = sounds[name].read(start, min(start + _PART, length))
            yield np.nan_to_num(part - first.moments.mean)

    peak = max(np.abs(part).max() for name in sounds for part in parts(name))
    for name, sound in sounds.items():
        with soundfile.SoundFile(
            data := io.BytesIO(), "w", rate, 1, "VORBIS", format="OGG"
        ) as file:
            for part in parts(name):
                file.write(part * 0.9 / (peak or 1))
        source = f"data:audio/ogg;base64,{base64.b64encode(data.getvalue()).decode()}"
        caption = f"{safe(name)}, {min(sound.shape[0], most) / rate:.3g} s, compressed"
        yield f'<figure><p>{caption}</p><audio controls src="{source}"></audio></figure>'
