"""A calibration as text: TOML, or JSON."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from acquisition.options import check_keys
from acquisition.settings_file import read_settings
from protocol import schema
from protocol.errors import OnebitError
from protocol.measured_part import FIGURES, MeasuredPart

_ARRAYS = ("weights", "bit_weights")
_NOTES = {
    "frame": "samples",
    "gain": "of the taps, over that of the DAC",
    "offset": "volts: the comparator's less the DAC's",
    "hysteresis": "volts: its whole width",
    "bow": "volts, at the DAC's mid-scale",
    "noise": "volts rms; 0 if below what the decisions show",
    "dac_range": "volts",
    "weights": "of each tap",
    "bit_weights": "of the DAC, in steps, MSB first",
    "unmeasured": "these bit weights, counted from 0, keep their design values",
    "misfit": "what the model could not explain",
    "part": "names the simulated part",
    "uncertainty": "one standard deviation",
}


def as_table(part: MeasuredPart) -> dict[str, Any]:
    """In plain numbers, lists and one table."""
    table = {field.name: getattr(part, field.name) for field in fields(MeasuredPart)}
    table |= {"uncertainty": dict(part.uncertainty), "required": None}
    return {k: np.asarray(x).tolist() for k, x in table.items() if x is not None}


def as_toml(part: MeasuredPart) -> str:
    """With each figure's unit."""
    document = tomlkit.document()
    document.add(tomlkit.comment("A front end's faults, measured by onebit calibrate."))
    table = as_table(part)
    table["uncertainty"] = table.pop("uncertainty")  # a table goes last
    for key, value in table.items():
        document[key] = item = tomlkit.item(value)
        if key in _ARRAYS:
            item.multiline(True)
        item.comment(_NOTES.get(key) or FIGURES.get(key) or key.replace("_", " "))
    return tomlkit.dumps(document)


def measured_part(given: object) -> MeasuredPart | None:
    """The `calibration` option, which is None, a calibration or the path of one."""
    if given is None or isinstance(given, MeasuredPart):
        return given
    if not isinstance(given, str | os.PathLike):
        raise OnebitError(f"`calibration` must be a Calibration or a path, not {given!r:.60}")
    name = f"the calibration {os.fspath(given)}"
    table = read_settings(Path(given), name)
    check_keys(name, table, [field.name for field in fields(MeasuredPart)])
    if isinstance(table.get("uncertainty"), dict):
        check_keys(f"the uncertainty in {name}", table["uncertainty"], [*FIGURES, *_ARRAYS])
    for key in table.keys() & set(_ARRAYS):
        table[key] = _packed(table[key], f"the {key} in {name}")
    part: MeasuredPart = schema.build(MeasuredPart, table, name)
    return part


def _packed(weights: object, name: str) -> list[Any]:
    """As a log would hold them, so that one reader checks both."""
    if not isinstance(weights, list) or any(
        type(weight) not in (int, float) or abs(weight) > 2**32 for weight in weights
    ):
        raise OnebitError(f"{name} must be a list of numbers")
    return ["f8", [len(weights)], np.array(weights, "<f8").tobytes()]
