"""The value of one cell, however it is spelt."""

import re
from datetime import datetime
from functools import lru_cache

_EXPONENT = r"(?:(?:[eEdD]|\s*[x×*·]\s*10\s*(?:\^|\*\*))(?P<exponent>[+-]?\d{1,4}))?"
_NUMBERS = {
    point: re.compile(
        rf"(?P<whole>[+-]?(?:[1-9]\d{{0,2}}(?:[{group}'’\u00a0\u202f]\d{{3}})+|\d+|(?=\{point}\d)))"
        rf"(?:\{point}(?P<fraction>\d*))?{_EXPONENT}",
        re.ASCII,
    )
    for point, group in (".,", ",.")
}
_PLAIN = str.maketrans("０１２３４５６７８９．＋－−", "0123456789.+--")
_MISSING = re.compile(r"(?i)|[-?]+|[+-]?(nan|inf(inity)?|∞)|#?n/?a|null|none|#\w+[!?]|#div/0!")
_MOMENT = re.compile(
    r"(?P<date>\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4})?[T ]*"
    r"(?:(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[AaPp][Mm])? ?(?:Z|UTC|(?P<zone>[+-]\d\d):?(?P<zone_m>\d\d))?)?"
)
_DATE_FORMS = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d-%m-%y", "%m-%d-%y", "%d-%b-%y")


def number(cell: str, point: str) -> tuple[float, float] | None:
    """The value, and the worth of its last digit, given the decimal mark."""
    found = _NUMBERS[point].fullmatch(cell.translate(_PLAIN))
    if not found:
        return None
    whole, fraction = re.sub(r"[^\d+-]", "", found["whole"]), found["fraction"] or ""
    exponent = int(found["exponent"] or 0)
    return float(f"{whole}.{fraction}0e{exponent}"), float(f"1e{exponent - len(fraction)}")


def is_missing(cell: str) -> bool:
    """Whether it stands for no value: nothing, NaN, #N/A and the like."""
    return bool(_MISSING.fullmatch(cell))


def moment(cell: str) -> tuple[float, float, float] | None:
    """A date or a time of day: whole seconds, their fraction, and the worth of the last digit."""
    found = _MOMENT.fullmatch(cell)
    day = _day(found["date"]) if found and found["date"] else 0
    if not found or not (found["date"] or found["h"]) or day is None:
        return None
    hours, minutes, digits = int(found["h"] or 0), int(found["m"] or 0), found["fraction"] or ""
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].lower() == "pm")
    if zone := found["zone"]:
        hours, minutes = hours - int(zone), minutes - int(zone[0] + found["zone_m"])
    resolution = 10.0 ** -len(digits) if found["s"] else 60.0 if found["h"] else 86400.0
    return (
        ((day * 24 + hours) * 60 + minutes) * 60 + int(found["s"] or 0),
        float(f"0.{digits}0"),
        resolution,
    )


@lru_cache(maxsize=64)
def _day(text: str) -> int | None:
    """Only differences matter. A wrong guess at day and month makes time uneven, and says so."""
    for form in _DATE_FORMS:
        try:
            return datetime.strptime(re.sub(r"[/.]", "-", text), form).toordinal()
        except ValueError:
            continue
    return None
