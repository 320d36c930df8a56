"""One table, saved in seeded random mixes of the ways in which instruments and people save it."""

import random
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import onebit
from onebit.files.opening import open_signal


def saved(seed):
    rng = random.Random(seed)
    count, rate = rng.choice([12, 300, 2600]), rng.choice([250, 1000, 44100])
    columns = np.random.default_rng(seed).standard_normal((count, rng.choice([1, 2]))).round(4)
    separator, point = rng.choice(
        [
            (",", "."),
            (";", "."),
            (";", ","),
            ("\t", "."),
            ("\t", ","),
            ("  ", "."),
            (" ", ","),
            (", ", "."),
        ]
    )
    form = rng.choice(["{:.4f}", "{:+.5E}", "{:.5e}", "D"])
    quote, tail = rng.choice(["{}", "{}", '"{}"']), rng.choice(["", "", separator])
    clock, has_header = (
        rng.choice(["s", "ms", "rounded", "falling", "date", "index", "stated"]),
        rng.random() < 0.8,
    )
    has_header |= clock == "ms"

    def spell(value):
        return (f"{value:.5E}".replace("E", "D") if form == "D" else form.format(value)).replace(
            ".", point
        )

    def time(i):
        if clock == "date":
            return (datetime(2026, 1, 31, 23, 59, 59) + timedelta(seconds=i / rate)).isoformat(
                timespec="microseconds"
            )
        value = {"ms": 1000 * i / rate, "falling": -i / rate}.get(clock, i / rate)
        return (
            str(i + 7)
            if clock == "index"
            else f"{value:.{6 if clock == 'rounded' else 10}f}".replace(".", point)
        )

    rows = [
        [*[time(i)] * (clock != "stated"), *map(spell, values)] for i, values in enumerate(columns)
    ]
    names = [
        *{"stated": [], "index": ["Index"]}.get(clock, ["Time"]),
        *["Café", "B"][: columns.shape[1]],
    ]
    units = [
        *{"stated": [], "index": ["-"], "ms": ["ms"]}.get(clock, ["s"]),
        *["V", "A"][: columns.shape[1]],
    ]
    if has_header:
        rows[:0] = rng.choice(
            [[names, units], [[f"{n} ({u})" for n, u in zip(names, units, strict=True)]]]
        )
    lines = [separator.join(quote.format(cell) for cell in row) + tail for row in rows]
    if rng.random() < 0.3:
        lines.insert(rng.randrange(4, len(lines)), rng.choice(["", separator]))
    above = (
        rng.choice(
            [
                [],
                ["# bench 3, take 2"],
                ["Run of 12 March", ""],
                [f"Gain {i}{separator}{i}" for i in range(40)],
            ]
        )
        if has_header
        else []
    )
    above += [f"# Sample interval: {1e6 / rate!r} us"] * (clock in ("stated", "index"))
    text = rng.choice(["\n", "\r\n", "\r"]).join([*above, *lines, *[""] * rng.randrange(3)])
    Path("in.txt").write_bytes(
        text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1"]))
    )
    return columns[:, 0].tolist(), rate, "V" * has_header, {".": "point", ",": "comma"}[point]


@pytest.mark.parametrize(
    "seeds", np.arange(400).reshape(4, -1).tolist(), ids=lambda seeds: str(seeds[0])
)
@pytest.mark.slow
def test_a_table_reads_the_same_however_it_was_saved(seeds):
    wrong = []
    for seed in seeds:
        samples, rate, unit, decimal = saved(seed)
        try:
            signal = onebit.read_signal("in.txt")
        except onebit.OnebitError as error:
            if "`decimal` point or" not in str(error):
                wrong.append((seed, str(error)))
                continue
            signal = onebit.read_signal("in.txt", decimal=decimal)
        if (signal.samples.tolist(), signal.rate, signal.unit) != (
            samples,
            pytest.approx(rate, rel=2e-3),
            unit,
        ):
            wrong.append((seed, signal.samples[:2], signal.rate, signal.unit))
    assert not wrong


@pytest.mark.parametrize(
    ("text", "samples", "rate"),
    [
        ("volts\n1,5\n2,25\n", [1.5, 2.25], None),
        ("a,b\n9,5\n2,25\n", [9, 2], None),
        ('t,v\n"0,0","1,5"\n"0,5","2,25"\n', [1.5, 2.25], 2),
        ("time;v\n0;1.234,5\n1;−2×10^3\n", [1234.5, -2000], 1),
        ("x,y,z\n0.3,1,2\n0.1,2,2\n0.2,1,3\n", [0.3, 0.1, 0.2], None),
        ("date,time,v\n31/01/2026,23:59:58,4\n31/01/2026,23:59:59,5\n", [4, 5], 1),
        ("Time [min],v\n0,4\n1,5\n2,4\nEnd of data,\n", [4, 5, 4], 1 / 60),
        ("Sample rate: 2.5 MSa/s\nv\n4\n5\n", [4, 5], 2.5e6),
    ],
)
def test_particular_tables(text, samples, rate):
    Path("in.csv").write_text(text)
    signal = onebit.read_signal("in.csv")
    assert (signal.samples.tolist(), signal.rate) == (samples, rate and pytest.approx(rate))


def test_a_missing_sample_makes_time_uneven():
    Path("in.csv").write_text(
        "time,v\n" + "".join(f"{i / 1000:.3f},{i % 3}\n" for i in range(99) if i != 50)
    )
    with open_signal("in.csv") as recording:
        assert (recording.rate, recording.notices) == (
            None,
            ["its times are uneven, so it has no sample rate"],
        )


@pytest.mark.parametrize("line", [2, 40, 30_000])
@pytest.mark.parametrize("cells", [",5", "NaN,5", "oops,5", "1,2,3,4"])
def test_a_broken_row_is_named_wherever_it_is(line, cells):
    rows = ["time,a,b", *(f"{i / 8},{i % 7}.5,1.5" for i in range(31_000))]
    rows[line - 1] = f"{(line - 2) / 8},{cells}"
    Path("in.csv").write_text("\n".join(rows))
    with pytest.raises(onebit.OnebitError, match=f"line {line} "):
        onebit.read_signal("in.csv")
