"""`--out`: checked before the work starts, and written whole or not at all."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from acquisition.source import chunks
from onebit.files.paths import check_writable
from onebit.files.recording import Recording
from protocol.errors import AcquisitionError, OnebitError

_ASSUMED_RATE = 8000


@dataclass(frozen=True)
class Output:
    """A file that an estimate will go to."""

    path: Path

    def check(self, axes: int, *others: str | Path | None) -> None:
        """Refuse what could not be written, or would replace one of `others`."""
        if self.path.suffix.lower() not in _WRITERS:
            raise OnebitError(
                f"cannot write {self.path}: --out must end in {' or '.join(_WRITERS)}"
            )
        if axes == 2 and self.path.suffix.lower() == ".wav":
            raise OnebitError(f"cannot write an image to {self.path}: use .npy")
        check_writable(self.path)
        for other in others:
            if other is not None and os.path.realpath(other) == os.path.realpath(self.path):
                raise OnebitError(f"--out would replace {other}: pick another name")

    def write(self, estimate: Recording) -> list[str]:
        """Write the estimate. Returns notices of anything that the format could not keep."""
        partial = self.path.with_name(f".onebit-{os.getpid()}{self.path.suffix}")
        try:
            notices = _WRITERS[self.path.suffix.lower()](partial, estimate)
            partial.replace(self.path)
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise AcquisitionError(f"cannot write {self.path}: {cause}") from None
        finally:
            partial.unlink(missing_ok=True)
        return notices


def _write_npy(path: Path, estimate: Recording) -> list[str]:
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": estimate.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for start, stop in chunks(estimate.shape):
            file.write(estimate.read(start, stop).astype("<f8").tobytes())
    return []


def _write_wav(path: Path, estimate: Recording) -> list[str]:
    import soundfile

    rate = min(max(1, round(estimate.rate or _ASSUMED_RATE)), 2**28 - 1)
    notices = set()
    if rate != estimate.rate:
        actual = "is unknown" if estimate.rate is None else f"is {estimate.rate:g} Hz"
        notices.add(f"the sample rate {actual}, but the WAV file says {rate} Hz")
    container = "WAV" if estimate.shape[0] < 2**28 else "RF64"
    with soundfile.SoundFile(os.fsencode(path), "w", rate, 1, "DOUBLE", format=container) as file:
        for start, stop in chunks(estimate.shape):
            samples = estimate.read(start, stop)
            if np.isnan(samples).any():
                notices.add("missing samples are silence in the WAV file")
            if (np.abs(samples) > 1.01).any():
                notices.add("the WAV file keeps values beyond ±1, which players will clip")
            file.write(np.nan_to_num(samples))
    return sorted(notices)


_WRITERS: dict[str, Callable[[Path, Recording], list[str]]] = {
    ".npy": _write_npy,
    ".wav": _write_wav,
}
