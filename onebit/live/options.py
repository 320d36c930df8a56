"""The options of the two ends of a network link. Nothing heavy is imported."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from acquisition.options import check_options, option
from onebit.files.paths import as_path
from protocol import limits
from protocol.endpoints import DEFAULT_ENDPOINT
from protocol.errors import OnebitError

INSECURE = "Allow a bind beyond loopback with no keys, so that anyone there can connect."
_KEY = "This end's .key_secret file, from keygen."


@dataclass(frozen=True, kw_only=True)
class LinkOptions:
    """How a sensor reaches its controller."""

    connect: str = option(DEFAULT_ENDPOINT, str, "The controller's endpoint.")
    key: Any = option(None, Path, _KEY)
    controller_key: Any = option(None, Path, "The controller's public .key file.")
    timeout: float | None = option(
        None, float, "Give up after waiting this many seconds.", 0, limits.LARGEST
    )

    def __post_init__(self) -> None:
        if self.timeout == float("inf"):
            object.__setattr__(self, "timeout", None)
        check_options(self)
        _as_paths(self, "key", "controller_key")


@dataclass(frozen=True, kw_only=True)
class ServerOptions:
    """Where a controller keeps its results, and whom it serves."""

    logs: Any = option("logs", Path, "The folder for each sensor's NAME.oblog.")
    out: Any = option(None, Path, "A folder for each NAME.npy, written as frames finish.")
    part_size: Any = option(None, str, "Roll a log over into parts of about this size: 500M, 2G.")
    memory: Any = option("2G", str, "Sensors wait while their batches would need more.")
    key: Any = option(None, Path, _KEY)
    allow: Any = option(None, list[Path], "A sensor's .key file, or a folder of them. Needs `key`.")
    insecure: bool = option(False, bool, INSECURE)

    def __post_init__(self) -> None:
        object.__setattr__(self, "logs", as_path(self.logs, "`logs`"))
        _as_paths(self, "out", "key")
        allow = self.allow if isinstance(self.allow, list | tuple) else filter(None, [self.allow])
        object.__setattr__(self, "allow", [as_path(path, "`allow`") for path in allow])
        if (self.key is None) != (not self.allow):
            raise OnebitError("`key` and `allow` go together: give both, or neither")
        object.__setattr__(self, "memory", _bytes("memory", self.memory))
        if self.part_size is not None:
            object.__setattr__(self, "part_size", _bytes("part_size", self.part_size))


def _as_paths(options: object, *names: str) -> None:
    for name in names:
        if (value := getattr(options, name)) is not None:
            object.__setattr__(options, name, as_path(value, f"`{name}`"))


def _bytes(name: str, value: object) -> int:
    found = re.fullmatch(r"(?i)(\d{1,15}(?:\.\d+)?) *([kmgt]?)(?:i?b)?", str(value))
    size = int(float(found[1]) * 1024 ** " kmgt".index(found[2].lower() or " ")) if found else 0
    if size < 1:
        raise OnebitError(f"`{name}` takes a size such as 4096, 500M or 2G, not {value!r}")
    return size
