"""`onebit inspect`."""

import json
from typing import Any

from onebit.files.reading import InputOptions
from onebit.inspecting import facts_of
from onebit.text import printable


def inspect(source: str, reading: InputOptions, as_json: bool) -> bool:
    """Print the facts. Returns False for a log that is unfinished or damaged."""
    facts = facts_of(source, reading)
    if as_json:
        print(json.dumps(facts, default=bytes.hex))
    else:
        _show(facts, "")
    return bool(facts.get("complete", True))


def _show(facts: dict[str, Any], indent: str) -> None:
    for key, value in facts.items():
        if isinstance(value, dict) and value:
            print(f"{indent}{key}")
            _show(value, indent + "  ")
        elif value not in (None, "", [], {}):
            print(printable(f"{indent + key.replace('_', ' '):<22}{_spell(value)}"))


def _spell(value: object) -> str:
    if isinstance(value, bytes):
        return value.hex()[:16]
    return ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
