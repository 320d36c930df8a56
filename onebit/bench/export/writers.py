"""Each format that vectors are written in."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onebit.bench.captures.capture import COLUMNS
from onebit.bench.export.vectors import Vectors
from protocol.errors import OnebitError

_C_TYPES = {"b": "uint8_t", "f": "double", "i": "int{}_t", "u": "uint{}_t"}


def write_npz(vectors: Vectors, folder: Path) -> None:
    """Every array and constant."""
    everything: dict[str, Any] = {**vectors.arrays, **vectors.constants}
    np.savez_compressed(folder / "vectors.npz", **everything)


def write_csv(vectors: Vectors, folder: Path) -> None:
    """A line for each decision; and the method's tables, if there are any."""
    columns = {
        title: _plain(vectors.arrays[name])
        for name, title in COLUMNS.items()
        if name in vectors.arrays
    }
    with (folder / "vectors.csv").open("w") as file:
        file.write(",".join(columns) + "\n")
        file.writelines(
            ",".join(map(repr, line)) + "\n" for line in zip(*columns.values(), strict=True)
        )
    for name in vectors.tables:
        np.savetxt(folder / f"{name}.csv", vectors.arrays[name], "%d", ",")


def write_header(vectors: Vectors, folder: Path) -> None:
    """C99 arrays."""
    with (folder / "vectors.h").open("w") as file:
        file.write("#ifndef ONEBIT_VECTORS_H\n#define ONEBIT_VECTORS_H\n#include <stdint.h>\n\n")
        for name, value in vectors.constants.items():
            literal = f"UINT64_C({value})" if name == "SEED" else f"({value!r})"
            file.write(f"#define ONEBIT_{name} {literal}\n")
        for name, array in vectors.arrays.items():
            kind = _C_TYPES[array.dtype.kind].format(8 * array.itemsize)
            sizes = "".join(f"[{side}]" for side in array.shape)
            file.write(f"\nstatic const {kind} onebit_{name}{sizes} = {{\n")
            for item in _plain(array):
                file.write(
                    f"{{{','.join(map(repr, item))}}},\n" if array.ndim == 2 else f"{item!r},\n"
                )
            file.write("};\n")
        file.write("\n#endif\n")


def write_hex(vectors: Vectors, folder: Path) -> None:
    """A file for `$readmemh` for each array, and the constants as Verilog parameters."""
    lines = (
        f"localparam {name} = " + (f"64'd{value}" if name == "SEED" else repr(value)) + ";\n"
        for name, value in vectors.constants.items()
    )
    (folder / "vectors.vh").write_text("".join(lines))
    for name, array in vectors.arrays.items():
        signs = name == "rows" and vectors.sensor.matrix == "rademacher"
        with (folder / f"{name}.hex").open("w") as file:
            file.writelines(f"{word}\n" for word in (_bit_rows(array) if signs else _words(array)))


def _plain(array: NDArray[Any]) -> Any:
    return (array.astype(np.uint8) if array.dtype == bool else array).tolist()


def _bit_rows(rows: NDArray[Any]) -> Iterator[str]:
    digits = -(-rows.shape[1] // 4)
    return (
        row.tobytes()[::-1].hex()[-digits:]
        for row in np.packbits(rows > 0, axis=1, bitorder="little")
    )


def _words(array: NDArray[Any]) -> Iterator[str]:
    """Two's complement, or the bits of a double."""
    return (
        f"{word:x}"
        for word in np.ascontiguousarray(array).view(f"u{array.itemsize}").ravel().tolist()
    )


def write_vcd(vectors: Vectors, folder: Path, decision_rate: float, scalar: bool) -> None:
    """A waveform: the threshold is set as the clock falls, and the decision read as it rises."""
    try:
        from vcd import VCDWriter
    except ImportError:
        raise OnebitError("a VCD file needs an extra: pip install '.[firmware]'") from None
    # The coarsest scale that is true to a part in a thousand, since sigrok expands every tick.
    half = 0.5 / decision_rate
    exponent = next(
        e
        for e in range(15)
        if half * 10**e >= 1 and abs(round(half * 10**e) / (half * 10**e) - 1) < 1e-3
    )
    ticks, units = half * 10**exponent, ("s", "ms", "us", "ns", "ps", "fs")
    scale = f"{10 ** (-exponent % 3)} {units[-(-exponent // 3)]}"
    signals = {
        title: vectors.arrays[name] for name, title in COLUMNS.items() if name in vectors.arrays
    }
    widths = {
        title: max(1, int(values.max()).bit_length())
        for title, values in signals.items()
        if title != "threshold"
    }
    if "code" in widths:
        widths["code"] = int(vectors.constants["DAC_BITS"])
    if scalar:
        signals = {
            f"{title}_{bit}" if width > 1 else title: signals[title].astype(np.int64) >> bit & 1
            for title, width in widths.items()
            for bit in range(width)
        }
        widths = dict.fromkeys(signals, 1)
    with (folder / "vectors.vcd").open("w") as file, VCDWriter(file, scale, date="") as writer:
        clock = writer.register_var("onebit", "clock", "wire", 1, 0)
        wires = {
            title: writer.register_var("onebit", title, "wire", widths[title], 0)
            if title in widths
            else writer.register_var("onebit", title, "real")
            for title in signals
        }
        decision, decisions = wires.pop("decision"), _plain(signals.pop("decision"))
        for index, values in enumerate(zip(*map(_plain, signals.values()), strict=True)):
            fall, rise = round(2 * index * ticks), round((2 * index + 1) * ticks)
            writer.change(clock, fall, 0)
            for wire, value in zip(wires.values(), values, strict=True):
                writer.change(wire, fall, value)
            writer.change(clock, rise, 1)
            writer.change(decision, rise, decisions[index])
        writer.change(clock, round(2 * len(decisions) * ticks), 0)
