"""Plots as files: checked before the work starts, and written whole."""

from pathlib import Path
from typing import TYPE_CHECKING

from onebit.files.paths import check_ours, check_target, replacing
from protocol.errors import OnebitError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PNG_MARK = b"Software\0onebit"


def check_picture(path: Path, *others: str | Path | None) -> None:
    """Refuse a picture that could not be written, or that would replace one of `others`."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise OnebitError(f"cannot draw {path}: a plot's name must end in .png, .svg or .pdf")
    check_target(path, *others)


def save_picture(figure: "Figure", path: Path) -> None:
    """Write a figure in the format that the name says."""
    with replacing(path) as partial:
        mark = {"Software": "onebit"} if path.suffix.lower() == ".png" else None
        figure.savefig(partial, dpi=110, metadata=mark)


def default_picture(path: Path) -> Path:
    """A .png that the user did not name. It may replace only one that onebit drew."""
    check_ours(path, PNG_MARK, "plot")
    return path
