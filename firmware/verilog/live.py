"""A search in Verilog, in the live loop, with onebit's front end as its comparator.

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

SEARCHES = ("sar", "lsb-first", "predictive")
PORTS = ("clock", "reset", "start", "above", "busy", "dac", "code")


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
    """An own search that the simulated logic runs."""

    def __init__(self, cells: int) -> None:
        logic: Any = cocotb.top
        if cells != 2 ** (bits := len(logic.dac)):
            raise onebit.OnebitError(f"the logic has {2**bits} cells, but the range has {cells}")
        clock(logic, reset=1)

    def convert(self, above: Callable[[int], bool]) -> int:
        busy, dac, code = clock(cocotb.top, start=1)
        while busy:
            busy, dac, code = clock(cocotb.top, above=int(above(dac)))
        return int(code)


@cocotb.test()
async def convert_a_signal(logic: Any) -> None:
    job = json.loads(os.environ["LIVE_JOB"])
    if missing := [port for port in PORTS if not hasattr(logic, port)]:
        raise onebit.OnebitError(f"{job['top']} lacks the ports {', '.join(missing)}")
    signal, name = onebit.read_signal(job["input"]), job["implements"]
    options = {"front_end": job["front_end"], "resolution": len(logic.dac)}
    method = Logic if name == "own" else type("Logic", (Logic,), {"implements": name})
    result = await bridge(onebit.acquire)(signal, method=method, log=job["log"], **options)
    error = np.sqrt(np.mean((result.estimate - signal.samples) ** 2))
    print(f"{result.decisions:,} decisions in {job['log']}, with an rms error of {error:.3g}")
    if name != "own":
        logged, model = onebit.decode(job["log"]), onebit.acquire(signal, method=name, **options)
        assert logged.decisions == model.decisions
        assert np.array_equal(logged.estimate, model.estimate)
        print(f"the same codes as Python's {name}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="A folder for the simulation and rtl.oblog.")
    parser.add_argument("--sources", nargs="+", default=[Path(__file__).with_name("lsb_first.v")])
    parser.add_argument("--top", default="lsb_first")
    parser.add_argument(
        "--implements",
        choices=(*SEARCHES, "own"),
        help="The built-in search that the logic must match. By default, that of its name, if any.",
    )
    parser.add_argument("--input", default="ecg")
    parser.add_argument("--front-end")
    given = parser.parse_args()
    if missing := [str(source) for source in given.sources if not Path(source).is_file()]:
        parser.error(f"cannot find {', '.join(missing)} from {Path.cwd()}: give whole paths")
    out, name = given.out.resolve(), given.top.replace("_", "-")
    (log := out / "rtl.oblog").unlink(missing_ok=True)
    job = {"input": given.input, "front_end": given.front_end, "log": str(log), "top": given.top}
    job["implements"] = given.implements or (name if name in SEARCHES else "own")
    runner = get_runner("icarus")
    runner.build(
        sources=given.sources,
        hdl_toplevel=given.top,
        build_dir=out,
        always=True,
        timescale=("1ns", "1ps"),
    )
    results = runner.test(
        "live",
        given.top,
        test_dir=Path.cwd(),
        results_xml=str(out / "results.xml"),
        extra_env={"LIVE_JOB": json.dumps(job)},
    )
    sys.exit(get_results(results) != (1, 0))


if __name__ == "__main__":
    main()
