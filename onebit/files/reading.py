"""The options for reading a signal."""

from dataclasses import dataclass
from typing import Any

from acquisition.options import check_options, option
from protocol import limits
from protocol.errors import OnebitError


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    """What a file does not say for itself."""

    channel: Any = option(
        None, str, "A channel's name, or its number from 0. By default the first."
    )
    rate: float | None = option(
        None, float, "Samples per second, in place of the file's.", limits.SMALLEST, limits.LARGEST
    )
    decimal: str | None = option(None, str, "point or comma, for text that could have either.")
    raw: str | None = option(
        None, str, "With INPUT -, the type of binary samples: u8, s16, s32be, f32, …"
    )

    def __post_init__(self) -> None:
        check_options(self)
        if self.decimal not in (None, "point", "comma"):
            raise OnebitError(f"decimal must be point or comma, not {self.decimal!r}")
