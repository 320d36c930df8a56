"""How a column writes its numbers: in which radix, behind which label, and with which unit."""

import re
from collections import Counter
from dataclasses import dataclass

from onebit.files.formats.text import cells
from onebit.files.units import PREFIXES, split_unit

_LABELLED = re.compile(r"(?!.* \d\d?:\d\d$)>?([^\W\d][\w .\[\]()/-]*?) *[:=] *(.+)")
_SUFFIXED = re.compile(r"(.*[\d.])( ?)([^\d\s.,+-][^\s,]*)")
_CODES = {
    16: re.compile(r"(?i)(-?)(?:0x|\d*'h)?([\da-f]{1,16})h?"),
    8: re.compile(r"(?i)(-?)(?:0o)?([0-7]{1,22})"),
    2: re.compile(r"(?i)(-?)(?:0b|\d*'b)?([01]{1,64})"),
}
_MARKED = {16: re.compile(r"(?i)-?(0x|\d*'h)"), 2: re.compile(r"-?(0b|\d*'b)[01]+$")}
BARE_HEX = re.compile(r"(?i)[\da-f]+")


@dataclass(frozen=True)
class Spelling:
    """By default a plain decimal number."""

    point: str
    radix: int = 10
    label: str = ""  # before a colon or an equals sign
    unit: str | None = None  # after the number, with any SI prefix. "" is for a prefix alone

    @property
    def is_plain(self) -> bool:
        """Whether NumPy can read it."""
        return self == Spelling(self.point)

    def read(self, cell: str) -> tuple[float, float] | None:
        """The value and the worth of its last digit; or None if the cell is spelt otherwise."""
        if self.label:
            if not (found := _LABELLED.fullmatch(cell)) or found[1] != self.label:
                return None
            cell = found[2]
        if self.radix != 10:
            code = _CODES[self.radix].fullmatch(cell)
            return (float(int(code[1] + code[2], self.radix)), 1.0) if code else None
        if (plain := cells.number(cell, self.point)) or self.unit is None:
            return plain
        if not (parts := _with_suffix(cell, self.point)):
            return None
        (value, worth), (prefix, base), own = *parts, split_unit(self.unit) or ("", "")
        if base != own[1]:
            return None
        scale = PREFIXES[prefix] / PREFIXES[own[0]]
        return float(f"{value * scale:.15g}"), worth * scale


def unlabelled(cell: str) -> str:
    """The value of label:value."""
    return found[2] if (found := _LABELLED.fullmatch(cell)) else cell


def _with_suffix(cell: str, point: str) -> tuple[tuple[float, float], tuple[str, str]] | None:
    """The number, then its prefix and unit. In 5m the m is a prefix, and in 5 m a unit."""
    if not (found := _SUFFIXED.fullmatch(cell)) or not (value := cells.number(found[1], point)):
        return None
    is_prefix = not found[2] and found[3] in PREFIXES
    suffix = (found[3], "") if is_prefix else split_unit(found[3])
    return suffix and (value, suffix)


def spelling_of(column: list[str], point: str, radix: int | None) -> Spelling | None:
    """The spelling that reads most of these cells, if there is one. `radix` is a stated one."""
    labels = Counter(found[1] for cell in column if (found := _LABELLED.fullmatch(cell)))
    label = next((name for name, count in labels.items() if 2 * count > len(column)), "")
    bare = list(map(unlabelled, column)) if label else column
    marked = (
        r for r, mark in _MARKED.items() if 2 * sum(bool(mark.match(c)) for c in bare) > len(bare)
    )
    candidates = [Spelling(point, r, label) for r in (*marked, radix, 10) if r]
    suffixes = Counter(parts[1] for cell in bare if (parts := _with_suffix(cell, point)))
    may_be_hex = radix is None and all(map(BARE_HEX.fullmatch, bare))
    if suffixes.total() > (len(column) > 2) and not may_be_hex:
        prefix, base = max(suffixes, key=suffixes.__getitem__)
        unit = prefix + base if base and len(suffixes) == 1 else base
        if set(suffixes) != {("f", "")}:  # which is C's mark of a float as often as it is femto
            candidates.insert(-1, Spelling(point, 10, label, unit))
    fits = (c for c in candidates if 2 * sum(bool(c.read(cell)) for cell in column) > len(column))
    return next(fits, None)
