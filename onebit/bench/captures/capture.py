"""A capture's checked arrays, from CSV or .npz. Each has an entry for each decision."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.errors import OnebitError

# An array's name in .npz, and its column's in CSV.
COLUMNS = {
    "frames": "frame",
    "blocks": "block",
    "row_numbers": "row",
    "codes": "code",
    "thresholds": "threshold",
    "decisions": "decision",
}


@dataclass(frozen=True)
class Capture:
    """`decisions` are ±1. `lines` has each decision's line, if the file is text."""

    path: Path
    arrays: dict[str, NDArray[Any]]
    lines: list[int] | None = None
    passed_over: tuple[str, ...] = ()  # the titles of other columns

    def require(self, good: Any, name: str, rule: str) -> None:
        """Refuse the first entry that is not `good`, and say where it stands."""
        if not good.all():
            at = int(good.argmin())
            value = self.arrays[name][at]
            raise OnebitError(f"{self.place(name, at)}: {name} {rule}, not {value}"[:400])

    def place(self, name: str, at: int) -> str:
        """The file, and where an entry stands in it."""
        return f"{self.path}, " + (f"line {self.lines[at]}" if self.lines else f"{name}[{at}]")


def read_capture(path: Path) -> Capture:
    """Refuse shapes that disagree, and values that are not finite or not of their kind."""
    try:
        with path.open("rb") as file:
            is_archive = file.read(2) == b"PK"
        capture = _from_npz(path) if is_archive else _from_csv(path)
    except OSError as error:
        raise OnebitError(f"cannot read {path}: {error.strerror or error}") from None
    arrays = capture.arrays
    if "decisions" not in arrays or not arrays["decisions"].size:
        raise OnebitError(f"{path} has no column `decision` or array `decisions`, or it is empty")
    count = arrays["decisions"].size
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf":
            raise OnebitError(f"{path}: {name} must be real numbers, not {array.dtype}")
        if array.ndim != 1 + (name == "rows") or len(array) != count:
            raise OnebitError(
                f"{path}: {name} has shape {array.shape}, but needs "
                f"{'a row' if name == 'rows' else 'one number'} for each of {count:,} decisions"
            )
        array = arrays[name] = array.astype(float)
        capture.require((abs(array) <= 1e100).reshape(count, -1).all(1), name, "must be finite")
        if name not in ("rows", "thresholds", "decisions"):
            whole = (array == np.floor(array)) & (array >= 0) & (array < 2**53)
            capture.require(whole, name, "must be whole numbers from 0")
            arrays[name] = array.astype(np.int64)
    decisions = arrays["decisions"]
    low = -1 if (decisions == -1).any() else 0
    capture.require(np.isin(decisions, (low, 1)), "decisions", "must be all ±1, or all 0 and 1")
    arrays["decisions"] = np.where(decisions > 0, 1, -1).astype(np.int8)
    return capture


def _from_npz(path: Path) -> Capture:
    try:
        with path.open("rb") as file, np.load(file) as archive:
            return Capture(
                path, {n: np.asarray(archive[n]) for n in (*COLUMNS, "rows") if n in archive}
            )
    except Exception as error:  # zipfile, zlib and NumPy each have several kinds
        raise OnebitError(f"{path} is not a whole .npz file of numbers: {error}") from None


def _from_csv(path: Path) -> Capture:
    names = {title: name for name, title in COLUMNS.items()} | {name: name for name in COLUMNS}
    values, lines = list[list[float]](), list[int]()
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        start = file.read(4096)
        file.seek(0)
        reader = csv.reader(
            file, delimiter=max(",;\t", key=start.lstrip().partition("\n")[0].count)
        )
        rows = (row for row in reader if "".join(row).strip())
        try:
            titles = [title.strip().lower() for title in next(rows, [])]
            kept = {names[title]: i for i, title in enumerate(titles) if title in names}
            if titles and not 0 < len(kept) == sum(title in names for title in titles):
                raise ValueError(f"name each column once, from {', '.join(COLUMNS.values())}")
            for row in rows:
                if len(row) != len(titles):
                    raise ValueError(f"it has {len(row)} values for {len(titles)} columns")
                values.append([float(row[i]) for i in kept.values()])
                lines.append(reader.line_num)
        except (ValueError, csv.Error) as error:
            raise OnebitError(f"{path}, line {reader.line_num}: {error}"[:400]) from None
    table = np.array(values).reshape(len(values), len(kept))
    others = tuple(title for title in titles if title and title not in names)
    return Capture(path, dict(zip(kept, table.T, strict=True)), lines, others)
