"""A grid: some options, each with its values. Its points are all their combinations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from math import prod
from numbers import Integral, Real
from typing import Any

import numpy as np

from acquisition.fingerprint import fingerprint
from acquisition.options import number
from protocol import limits
from protocol.errors import OnebitError
from protocol.measured_part import MeasuredPart

MOST_TRIALS = 10**6


@dataclass(frozen=True)
class Setting:
    """One value of an option, and what the table calls it. None leaves the option out."""

    label: str
    value: Any

    @classmethod
    def of(cls, value: Any) -> "Setting":
        """Name a value."""
        if isinstance(value, Setting):
            return value
        if isinstance(value, str) and value == "none":
            value = None
        return cls(_label(value), value)

    def fingerprint(self) -> str:
        """Changes if the value does, though a file or a class keeps its name."""
        is_plain = isinstance(self.value, str | Real | Sequence | None)
        return self.label if is_plain else fingerprint(self.value)


Point = dict[str, Setting]


@dataclass(frozen=True)
class Grid:
    """The last option varies fastest."""

    axes: Mapping[str, Sequence[Setting]]

    @classmethod
    def of(cls, values: Mapping[str, Sequence[Any]], trials: int = 1) -> "Grid":
        """From each option's values, among which a `range` stands for its numbers."""
        trials = number("trials", trials, int, 1, limits.COUNT)
        counts = {key: sum(map(_count, listed)) for key, listed in values.items()}
        for key, listed in values.items():
            if not listed:
                raise OnebitError(f"the grid is empty, since {key} has no values")
            for entry in listed:
                if not _count(entry):
                    raise OnebitError(f"{key} has a range from {entry.start} that is empty")
        if (points := prod(counts.values())) * trials > MOST_TRIALS:
            raise OnebitError(
                f"the sweep has {points * trials:,} trials ({points:,} × {trials:,} for each "
                f"point), but the limit is {MOST_TRIALS:,}: split it, or thin the grid"
            )
        return cls({key: _axis(key, listed) for key, listed in values.items()})

    def __len__(self) -> int:
        return prod(map(len, self.axes.values()))

    def __getitem__(self, index: int) -> Point:
        if not 0 <= index < len(self):
            raise IndexError(index)
        point = {}
        for key, axis in reversed(list(self.axes.items())):
            index, place = divmod(index, len(axis))
            point[key] = axis[place]
        return dict(reversed(point.items()))

    def each_value_once(self) -> list[Point]:
        """A few points, in which every value of every option occurs."""
        longest = max(map(len, self.axes.values()), default=1)
        return [
            {key: axis[index % len(axis)] for key, axis in self.axes.items()}
            for index in range(longest)
        ]


def _count(entry: object) -> int:
    if isinstance(entry, range):  # `len` overflows where the size matters most
        return max(0, -((entry.start - entry.stop) // entry.step))
    return 1


def _axis(key: str, listed: Sequence[Any]) -> list[Setting]:
    axis: dict[str, Setting] = {}
    for entry in listed:
        for value in entry if isinstance(entry, range) else [entry]:
            setting = Setting.of(value)
            if (twin := axis.get(setting.label)) is not None:
                if twin.fingerprint() == setting.fingerprint():
                    raise OnebitError(f"{key} has the value {setting.label} twice")
                setting = Setting(f"{setting.label} #{len(axis) + 1}", setting.value)
            axis[setting.label] = setting
    return list(axis.values())


def _label(value: Any) -> str:
    if value is None:
        return "none"
    if isinstance(value, str | bool | Integral):
        return str(value)
    if isinstance(value, Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, np.ndarray) and value.ndim > 1:
        return "×".join(map(str, value.shape))
    if isinstance(value, Sequence | np.ndarray):
        return " ".join(map(_label, value))
    if isinstance(value, Mapping):
        return " ".join(f"{key}={_label(item)}" for key, item in value.items())
    if isinstance(value, MeasuredPart):
        return "calibrated"
    if is_dataclass(value) and not isinstance(value, type):
        given = (f.name for f in fields(value) if f.init and getattr(value, f.name) != f.default)
        return _label({name: getattr(value, name) for name in given}) or type(value).__name__
    return str(getattr(value, "__name__", type(value).__name__))
