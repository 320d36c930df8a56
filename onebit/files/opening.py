"""Open a signal by its content, or an example by its name."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from math import prod
from pathlib import Path

from acquisition.source import ArraySource
from onebit.examples import EXAMPLES
from onebit.files.paths import as_path
from onebit.files.recording import Channel, Recording, pick_channel
from protocol.errors import OnebitError
from protocol.log_format import MAGIC

Reader = Callable[[Path, Channel, ExitStack], Recording]

# Each format's module here, with the bytes that its files begin with and the usual extensions.
_FORMATS: dict[str, tuple[tuple[bytes, ...], tuple[str, ...]]] = {
    "npy": ((b"\x93NUMPY",), (".npy",)),
    "sound": ((b"RIFF", b"RIFX", b"RF64"), (".wav",)),
    "image": ((b"\x89PNG",), (".png",)),
}


@contextmanager
def open_signal(name: str | os.PathLike[str], channel: Channel = None) -> Iterator[Recording]:
    """One channel of a file. A file named like an example wins over the example."""
    path = as_path(name, "the input")
    with ExitStack() as stack:
        if isinstance(name, str) and name in EXAMPLES and not path.is_file():
            pick_channel(["0"], channel)
            source = ArraySource(EXAMPLES[name]())
            recording = Recording(source.shape, source.read)
        else:
            recording = _open_file(path, channel, stack)
        yield recording


def _open_file(path: Path, channel: Channel, stack: ExitStack) -> Recording:
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise OnebitError("it is a pipe or a device, not a file: save the samples first")
        with path.open("rb") as file:
            head = file.read(512)
        read: Reader = import_module(f"onebit.files.{_format_of(path, head)}").read
        recording = read(path, channel, stack)
        if prod(recording.shape) == 0:
            raise OnebitError("it holds no samples")
    except FileNotFoundError:
        raise OnebitError(
            f"there is no file {path}. The examples are {' and '.join(EXAMPLES)}"
        ) from None
    except OSError as error:
        raise OnebitError(f"cannot read {path}: {error.strerror or error}") from None
    except OnebitError as error:
        raise OnebitError(f"cannot read {path}: {error}") from None
    return recording


def _format_of(path: Path, head: bytes) -> str:
    if not head:
        raise OnebitError("it is empty")
    if head.startswith(MAGIC):
        raise OnebitError("it is a log, not a signal: use onebit decode")
    for module, (magics, _) in _FORMATS.items():
        if head.startswith(magics):
            return module
    if any(path.suffix.lower() in suffixes for _, suffixes in _FORMATS.values()):
        raise OnebitError(f"it does not begin as a {path.suffix} file does")
    return "text"
