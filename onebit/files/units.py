"""Units, as instruments spell them."""

import re

PREFIXES = {
    "f": 1e-15,
    "p": 1e-12,
    "n": 1e-9,
    "u": 1e-6,
    "µ": 1e-6,
    "μ": 1e-6,
    "m": 1e-3,
    "": 1.0,
    "k": 1e3,
    "K": 1e3,
    "M": 1e6,
    "meg": 1e6,
    "Meg": 1e6,
    "G": 1e9,
    "T": 1e12,
}
_WORDS = {
    "volt": "V",
    "ampere": "A",
    "amp": "A",
    "newton": "N",
    "second": "s",
    "sec": "s",
    "sekunden": "s",
    "milli": "ms",
    "micro": "µs",
    "minute": "min",
    "hour": "h",
    "millisecond": "ms",
    "msec": "ms",
    "microsecond": "µs",
    "usec": "µs",
    "nanosecond": "ns",
}
_UNIT = re.compile(
    r"[pnuµμmkMG]?(?:V|A|s|W|N|Pa|g|Hz|m|Ω)(?:/s\S*)?|min|h|°[CF]|K|%|dB\w*|[(\[].*[)\]]"
)


def is_unit(text: str) -> bool:
    """Whether a cell looks like a unit. Anything in brackets does."""
    return bool(_UNIT.fullmatch(_WORDS.get(text.lower().removesuffix("s"), text)))


def split_unit(unit: str) -> tuple[str, str] | None:
    """Its SI prefix and the rest; None for what is no unit."""
    if not is_unit(unit := symbol(unit)):
        return None
    return (unit[0], unit[1:]) if unit[0] in PREFIXES and is_unit(unit[1:]) else ("", unit)


def symbol(unit: str) -> str:
    """Without brackets, and V for Volts."""
    unit = unit[1:-1].strip() if re.fullmatch(r"\(.*\)|\[.*\]", unit) else unit
    return _WORDS.get(unit.lower().removesuffix("s"), unit)


def seconds_in(unit: str) -> float | None:
    """None for what is no unit of time."""
    unit = symbol(unit)
    if unit.endswith("s"):
        return PREFIXES.get(unit[:-1])
    return {"min": 60.0, "h": 3600.0, "S": 1.0}.get(unit)
