"""Checks on the paths that users give."""

import os
from pathlib import Path

from protocol.errors import OnebitError


def as_path(value: object, what: str) -> Path:
    """A path, or a clear error."""
    if not isinstance(value, str | os.PathLike) or "\0" in str(value) or not str(value):
        raise OnebitError(f"{what} must be a path, not {value!r:.60}")
    return Path(os.path.expanduser(value))


def check_writable(path: Path) -> None:
    """Refuse, before any work, a file that could not be written."""
    if path.is_dir():
        raise OnebitError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise OnebitError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise OnebitError(f"cannot write {path}: no permission to write in {path.parent}")


def make_folder(path: Path) -> None:
    """Create a folder for results, unless it exists."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OnebitError(f"cannot make the folder {path}: {error.strerror}") from None
    check_writable(path / "anything")


def check_new_log(path: Path) -> None:
    """Refuse, before any work, a log that cannot be written or that exists."""
    check_writable(path)
    if os.path.lexists(path):
        raise OnebitError(f"{path} exists, and a log is never overwritten: pick another name")
