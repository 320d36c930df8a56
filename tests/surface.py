"""What onebit offers to programs. `python -m tests.surface FILE` records it for a release."""

import dataclasses
import inspect
import json
import os
import sys
import tempfile
from pathlib import Path

import typer

import onebit
from onebit.cli.app import app

LINEAR = "--method linear --frame 16"
JSON_COMMANDS = [
    f"run ecg {LINEAR} --log a.oblog --report a.html --decision-rate 1e6 --front-end lmx331",
    "decode a.oblog --reference ecg",
    "inspect a.oblog",
    "inspect ecg",
    "export a.oblog --frames 0:1",
    f"sine {LINEAR} --samples 256",
    f"sweep ecg {LINEAR} --bits-per-sample 4,8 --reach 5",
]


def library():
    """Each public name: a function's parameters, or a class's attributes and methods."""
    found = {}
    for name in onebit.__all__:
        value = getattr(onebit, name)
        if dataclasses.is_dataclass(value):
            found[f"{name}.fields"] = [field.name for field in dataclasses.fields(value)]
        if not (isinstance(value, type) and not dataclasses.is_dataclass(value)):
            found[name] = _parameters(value)
        for member in vars(value) if isinstance(value, type) else ():
            if not member.startswith("_"):
                method = getattr(value, member)
                found[f"{name}.{member}"] = _parameters(method) if callable(method) else []
        found.setdefault(name, [])
    return found


def _parameters(function):
    """Each with its default, and with its position if it can be given by position."""
    return [
        f"{'*' if p.kind is p.KEYWORD_ONLY else index} {p.name}"
        + ("" if p.default is p.empty else f"={p.default!r}")
        for index, p in enumerate(inspect.signature(function).parameters.values())
    ]


def flags(command=None, path="onebit"):
    """Each command's flags and environment variables."""
    command = command or typer.main.get_command(app)
    options = [p for p in command.params if p.param_type_name == "option"]
    found = {path: [name for p in options for name in [*p.opts, p.envvar] if name]}
    for name, inner in getattr(command, "commands", {}).items():
        found |= flags(inner, f"{path} {name}")
    return found


def keys_of(value, prefix=""):
    """Every key of a JSON result, with those of nested objects as `outer.inner`."""
    if isinstance(value, list):
        return keys_of(value[0], prefix) if value else []
    items = value.items() if isinstance(value, dict) else ()
    return [
        name for key, item in items for name in [prefix + key, *keys_of(item, f"{prefix}{key}.")]
    ]


if __name__ == "__main__":
    import subprocess

    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        run = [sys.executable, "-m", "onebit"]
        keys = {
            line: keys_of(json.loads(subprocess.check_output([*run, *line.split(), "--json"])))
            for line in JSON_COMMANDS
        }
    parts = {"library": library(), "flags": flags(), "json": keys}
    lines = (
        f'"{part}": {{\n' + ",\n".join(json.dumps({k: v})[1:-1] for k, v in found.items()) + "\n}"
        for part, found in parts.items()
    )
    target.write_text("{\n" + ",\n".join(lines) + "\n}\n")
