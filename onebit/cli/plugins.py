"""Front ends and methods named on the command line. Only the command line ever causes an import."""

import sys
import tomllib
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from acquisition.front_end import PRESETS, FrontEnd
from acquisition.options import SensorOptions
from protocol.errors import OnebitError


def load(name: Any) -> Any:
    """The object that MODULE:NAME stands for, where MODULE may be in this folder or a .py file."""
    if not isinstance(name, str) or ":" not in name:
        return name
    module, _, attribute = name.rpartition(":")
    file = Path(module) if module.endswith(".py") else Path("_")
    sys.path.append(str(file.parent.resolve()))
    try:
        found = getattr(import_module(file.stem if module.endswith(".py") else module), attribute)
    except (Exception, SystemExit) as error:
        raise OnebitError(f"cannot load {name}: {type(error).__name__}: {error}") from None
    return found


def with_front_end(options: SensorOptions, flags: dict[str, Any]) -> SensorOptions:
    """Resolve --front-end, with the flags for single faults laid over it."""
    name = options.front_end
    if name is not None and ":" in name and not name.endswith(".toml"):
        if flags:
            raise OnebitError(
                f"--{next(iter(flags)).replace('_', '-')} cannot change the front end {name}"
            )
        found = load(name)
        try:
            return replace(options, front_end=found() if isinstance(found, type) else found)
        except Exception as error:
            raise OnebitError(f"cannot make {name}: {error!r}") from None
    if "datasheet" in flags:
        flags = flags | {"datasheet": _table(flags["datasheet"])}
    values = ({} if name is None else _table(name)) | flags
    return replace(options, front_end=FrontEnd.from_mapping(values) if values else None)


def _table(name: str) -> dict[str, Any]:
    if name in PRESETS or not (name.endswith(".toml") or Path(name).is_file()):
        FrontEnd.preset(name)
        return PRESETS[name]
    try:
        return tomllib.loads(Path(name).read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise OnebitError(f"cannot read {name}: {getattr(error, 'strerror', error)}") from None
