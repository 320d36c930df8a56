"""lsb_first.v in the live loop, with onebit's front end as its comparator.

Run as a script, this starts Icarus Verilog, in which cocotb then runs `convert_a_signal`.
"""

import argparse
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cocotb
import numpy as np
from cocotb.task import bridge, resume
from cocotb.triggers import Timer
from cocotb_tools.check_results import get_results
from cocotb_tools.runner import get_runner

import onebit

BITS = 12


@resume
async def clock(logic: Any, **inputs: int) -> tuple[bool, int, int]:
    """One rising edge with these inputs high. Returns `busy`, `dac` and `code` after it."""
    for name in ("reset", "start", "above"):
        getattr(logic, name).value = inputs.get(name, 0)
    for level in (0, 1):
        logic.clock.value = level
        await Timer(5, "ns")
    return bool(logic.busy.value), int(logic.dac.value), int(logic.code.value)


class Logic:
    """The sensor runs this. The controller follows it with the built-in search."""

    implements = "lsb-first"

    def __init__(self, cells: int) -> None:
        if cells != 2**BITS:
            raise onebit.OnebitError(f"the logic has {2**BITS} cells, but the range has {cells}")
        clock(cocotb.top, reset=1)

    def convert(self, above: Callable[[int], bool]) -> int:
        busy, dac, code = clock(cocotb.top, start=1)
        while busy:
            busy, dac, code = clock(cocotb.top, above=int(above(dac)))
        return int(code)


@cocotb.test()
async def convert_a_signal(_: Any) -> None:
    job = json.loads(os.environ["LIVE_JOB"])
    signal = onebit.read_signal(job["input"])
    options = {"front_end": job["front_end"], "resolution": BITS}
    await bridge(onebit.acquire)(signal, method=Logic, log=job["log"], **options)
    logged, model = onebit.decode(job["log"]), onebit.acquire(signal, method="lsb-first", **options)
    assert logged.decisions == model.decisions
    assert np.array_equal(logged.estimate, model.estimate)
    print(f"{logged.decisions:,} decisions in {job['log']}, and the same codes as Python's")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="A folder for the simulation and rtl.oblog.")
    parser.add_argument("--input", default="ecg")
    parser.add_argument("--front-end")
    given = parser.parse_args()
    out = given.out.resolve()
    (log := out / "rtl.oblog").unlink(missing_ok=True)
    job = {"input": given.input, "front_end": given.front_end, "log": str(log)}
    runner, source = get_runner("icarus"), Path(__file__).with_name("lsb_first.v")
    runner.build(sources=[source], hdl_toplevel="lsb_first", build_dir=out, always=True)
    results = runner.test(
        "live",
        "lsb_first",
        test_dir=Path.cwd(),
        results_xml=str(out / "results.xml"),
        extra_env={"LIVE_JOB": json.dumps(job)},
    )
    sys.exit(get_results(results) != (1, 0))


if __name__ == "__main__":
    main()
