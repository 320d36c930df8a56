"""What logs are called: `NAME.oblog`, then `NAME.2.oblog`; parts add `.part2` and so on."""

import hashlib
import os
import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path

SUFFIX = ".oblog"
_LONGEST_STEM_BYTES = 160
# Anything but word characters and a few marks; a leading dot or dash; a dot that mimics a number.
_UNSAFE = re.compile(r"[^\w.+=@ -]|^[.-]|\.(?=(part)?\d+$)")


def stem_for(name: str) -> str:
    """A sensor's name as a file name. No two names share one, and none leaves the folder."""
    stem = _UNSAFE.sub(lambda found: "".join(f"%{b:02X}" for b in found[0].encode()), name)
    if len(stem.encode()) > _LONGEST_STEM_BYTES:
        head = stem.encode()[: _LONGEST_STEM_BYTES - 20].decode(errors="ignore")
        stem = f"{head}~{hashlib.sha256(name.encode()).hexdigest()[:16]}"
    return stem


def candidates(folder: Path, name: str) -> Iterator[Path]:
    """The logs that a sensor's acquisitions go to, in order."""
    stem = stem_for(name)
    for number in count(1):
        yield folder / (f"{stem}.{number}{SUFFIX}" if number > 1 else f"{stem}{SUFFIX}")


def part_path(log: Path, part: int) -> Path:
    """Where a part of a log lies. The first has the log's own name."""
    return log if part == 1 else log.with_name(f"{log.stem}.part{part}{log.suffix}")


def first_part(path: Path, part: int) -> Path:
    """The log that a part belongs to."""
    return path.with_name(path.stem.removesuffix(f".part{part}") + path.suffix)


def existing_parts(log: Path) -> list[Path]:
    """The parts that are there, in order. Earlier ones may have been moved away."""
    pattern = re.compile(rf"{re.escape(log.stem)}(?:\.part([1-9]\d*))?{re.escape(log.suffix)}")
    found = (pattern.fullmatch(name) for name in os.listdir(log.parent))
    return [part_path(log, part) for part in sorted(int(m[1] or 1) for m in found if m)]
