"""What `onebit sweep` is asked for: a TOML file's keys, with the flags laid over them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from acquisition.calibration_file import measured_part
from acquisition.options import check_keys
from acquisition.sensor.front_end import FrontEnd
from acquisition.settings_file import read_settings
from onebit.files.examples import EXAMPLES
from onebit.files.reading import InputOptions
from onebit.loop import plugins
from onebit.studies.grid import Setting
from onebit.studies.sweeping import OPTIONS, listed
from onebit.studies.trials import SINE
from protocol.errors import OnebitError

_READING = ("channel", "decimal", "radix", "signed")
_WORDS = ("input", "fewest", "x")
_LOADERS = {
    "method": plugins.load,
    "dictionary": plugins.load_dictionary,
    "calibration": measured_part,
    "front_end": plugins.load_front_end,
    "datasheet": plugins.load_faults,
}


@dataclass(frozen=True)
class Request:
    """A sweep, and the question put to it."""

    input: str
    file: Path | None
    reading: InputOptions
    grid: dict[str, list[Any]]
    trials: int
    reach: float | None
    enob: float | None
    fewest: str | None
    x: str | None


def gather(source: str, flags: dict[str, Any], grid_flags: dict[str, Any]) -> Request:
    """`flags` are None where not given. Each of `grid_flags` is a list of texts, or a pair."""
    file = Path(source) if source.lower().endswith(".toml") else None
    values: dict[str, Any] = {"input": source} if file is None else _read(file)
    values |= {key: value for key, value in flags.items() if value is not None}
    for key, given in grid_flags.items():
        values[key] = list(_parse(given)) if isinstance(given, list) else given
    if values.get("fewest") is not None and values.get("reach", values.get("enob")) is None:
        raise OnebitError("fewest needs reach, the SNR in dB to reach, or enob")
    fewest, x = (values.get(key) and values[key].replace("-", "_") for key in ("fewest", "x"))
    return Request(
        input=values["input"],
        file=file,
        reading=InputOptions(**{key: values[key] for key in _READING if key in values}),
        grid={
            key: [_loaded(key, value) for value in listed(key, values[key])]
            for key in values.keys() & OPTIONS
        },
        trials=values.get("trials", 1),
        reach=values.get("reach"),
        enob=values.get("enob"),
        fewest=fewest,
        x=x,
    )


def _read(file: Path) -> dict[str, Any]:
    """The file's keys. A relative name in it is taken from the file's own folder."""
    entries, section = read_settings(file), {}
    if isinstance(entries.get("front_end"), dict):  # its keys may be lists too
        section = entries.pop("front_end")
        check_keys(f"the front_end in {file}", section, [f.name for f in fields(FrontEnd)])
    values: dict[str, Any] = {}
    for spelling, value in [*entries.items(), *section.items()]:
        if (key := spelling.replace("-", "_")) in values:
            raise OnebitError(f"{file} sets {key} twice")
        values[key] = value
    check_keys(str(file), values, [*_WORDS, "trials", "reach", "enob", *_READING, *OPTIONS])
    if not values.get("input"):
        raise OnebitError(f'{file} names no signal: add a line such as input = "ecg"')
    for key in values.keys() & _WORDS:
        if not isinstance(values[key], str):
            raise OnebitError(f"{key} in {file} must be one name, in quotes")
    if values["input"] not in (*EXAMPLES, SINE):
        values["input"] = str(file.parent / Path(values["input"]).expanduser())
    for key in values.keys() & OPTIONS:
        values[key] = [_from_file(value, file.parent) for value in listed(key, values[key])]
    return values


def _from_file(value: Any, folder: Path) -> Any:
    if not isinstance(value, str):
        return value
    if re.search(r"\.(npy|toml|py:\w+)$", value, re.I):
        return Setting(value, str(folder / value))
    return _value(value) if ".." in value else value


def parse_list(text: str) -> list[Any]:
    """The values of such as 1,2.5,4..6."""
    return [
        x
        for entry in _parse([text])
        for x in (entry[:1000] if isinstance(entry, range) else [entry])
    ]


def _parse(texts: list[str]) -> Iterator[Any]:
    return (_value(word.strip()) for text in texts for word in text.split(",") if word.strip())


def _value(word: str) -> Any:
    if ends := re.fullmatch(r"(-?\d{1,30})\.\.(-?\d{1,30})", word):
        return range(int(ends[1]), int(ends[2]) + 1)
    if re.fullmatch(r"[-+\d.e]+\.\.[-+\d.e]+", word):
        raise OnebitError(f"{word} is no range of whole numbers: list the values instead")
    for kind in (int, float):
        with suppress(ValueError):
            return kind(word)
    return word


def _loaded(key: str, value: Any) -> Any:
    """A file's contents, or a user's own object, under the name that it was given by."""
    named = Setting.of(value) if isinstance(value, str | Setting) else None
    if key in _LOADERS and named and isinstance(named.value, str):
        return Setting(named.label, _LOADERS[key](named.value))
    return value
