"""The options for reading a signal."""

from dataclasses import dataclass
from typing import Any

from acquisition.options import check_options, option
from protocol import limits
from protocol.errors import OnebitError

_BASES = {"hex": 16, "16": 16, "binary": 2, "bin": 2, "2": 2, "decimal": 10, "dec": 10, "10": 10}


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    """What a file does not say for itself."""

    channel: Any = option(
        None, str, "A channel's name, or its number from 0. By default the first signal."
    )
    rate: float | None = option(
        None, float, "Samples per second, in place of the file's.", limits.SMALLEST, limits.LARGEST
    )
    decimal: str | None = option(None, str, "point or comma, for text that could have either.")
    radix: Any = option(None, str, "hex, binary or decimal, for codes in text that does not say.")
    signed: bool | None = option(None, bool, "Whether codes are in two's complement.")
    raw: str | None = option(
        None, str, "With INPUT -, the type of binary samples: u8, s16, s32be, f32, …"
    )

    def __post_init__(self) -> None:
        check_options(self)
        if self.decimal not in (None, "point", "comma"):
            raise OnebitError(f"decimal must be point or comma, not {self.decimal!r}")
        if self.signed not in (None, True, False):
            raise OnebitError(f"`signed` must be true or false, not {self.signed!r:.60}")
        if self.radix is not None and self.base is None:
            raise OnebitError(f"`radix` must be hex, binary or decimal, not {self.radix!r:.60}")

    @property
    def base(self) -> int | None:
        """`radix` as a number."""
        return _BASES.get(str(self.radix).lower())
