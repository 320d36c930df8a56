"""The options for reading a signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, count
from typing import Any

from acquisition.options import check_options, option
from protocol import limits
from protocol.errors import OnebitError

ALL = "all"
LABEL_CHARACTERS = 80  # of a channel's name, so that it fits in a sensor's
_BASES = {"hex": 16, "16": 16, "binary": 2, "bin": 2, "2": 2, "decimal": 10, "dec": 10, "10": 10}


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    """What a file does not say for itself."""

    channel: Any = option(
        None,
        str,
        "A channel's name, or its number from 0. By default the first signal. "
        "For run, sensor, decode and report, also all, or a list with commas.",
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

    @property
    def listed(self) -> list[str] | None:
        """The channels in a list with commas; an empty list for "all"; or None for one channel."""
        if not isinstance(self.channel, str) or "," not in self.channel:
            return [] if self.channel == ALL else None
        return [name.strip() for name in self.channel.split(",")]


def labels_for(channels: Sequence[tuple[str, int]]) -> list[str]:
    """Distinct names for these channels, each given as its name and its place in the input."""
    labels: list[str] = []
    for index, (name, place) in enumerate(channels):
        if (name, place) in channels[:index]:
            raise OnebitError(f"`channel` lists {name} twice")
        others = (f"{name[: LABEL_CHARACTERS - 8]}_{number}" for number in count(place))
        labels.append(next(x for x in chain([name[:LABEL_CHARACTERS]], others) if x not in labels))
    return labels
