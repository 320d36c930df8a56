"""Plots as files: checked before the work starts, and written whole."""

from pathlib import Path
from typing import TYPE_CHECKING

from onebit.files.output import check_target, replacing
from protocol.errors import OnebitError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARK = "onebit"


def check_picture(path: Path, *others: str | Path | None) -> None:
    """Refuse a picture that could not be written, or that would replace one of `others`."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise OnebitError(f"cannot draw {path}: a plot's name must end in .png, .svg or .pdf")
    check_target(path, *others)


def save_picture(figure: "Figure", path: Path) -> None:
    """Write a figure in the format that the name says."""
    with replacing(path) as partial:
        mark = {"Software": _MARK} if path.suffix.lower() == ".png" else None
        figure.savefig(partial, dpi=110, metadata=mark)


def check_ours(path: Path) -> None:
    """Refuse to replace, under a name that the user never gave, a PNG that onebit did not draw."""
    if path.is_file():
        with path.open("rb") as file:
            if f"Software\0{_MARK}".encode() not in file.read(256):
                raise OnebitError(f"{path} exists, and is no plot of onebit's: give `plot`")
