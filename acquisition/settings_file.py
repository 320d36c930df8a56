"""Read a small file of settings: faults, a sweep or a calibration."""

import json
import tomllib
from pathlib import Path
from typing import Any

from protocol.encoding import NotTextError, decoded
from protocol.errors import OnebitError

_LARGEST_MIB = 16


def read_settings(path: Path, name: str | None = None) -> dict[str, Any]:
    """The keys of a TOML or JSON file. `name` is what errors call it."""
    try:
        with path.expanduser().open("rb") as file:
            data = file.read(_LARGEST_MIB * 2**20 + 1)
        if len(data) > _LARGEST_MIB * 2**20:
            raise ValueError(f"it is larger than {_LARGEST_MIB} MiB")
        text = decoded(data)
        keys = dict(json.loads(text)) if text.lstrip().startswith("{") else tomllib.loads(text)
    except OSError as error:
        raise OnebitError(f"cannot read {name or path}: {error.strerror}") from None
    except (ValueError, RuntimeError, NotTextError) as error:
        raise OnebitError(f"cannot read {name or path} as TOML or JSON: {error}") from None
    if not keys:
        raise OnebitError(f"{name or path} is empty: it sets no key")
    return keys
