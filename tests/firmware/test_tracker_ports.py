"""The tracker in C and in Verilog gives Python's codes."""

import re
import subprocess

import pytest

from acquisition.searches import tracker
from tests.acquisition.test_tracker import hard_decisions
from tests.support import ROOT

C, VERILOG = ROOT / "firmware/search/tracker.c", ROOT / "firmware/verilog/tracker.v"
# Bits, ticks and noise. The ticks lie on both sides of each change of shifts.
SETTINGS = [
    (12, 2, 0),
    (16, 3, 1),
    (2, 5, 0),
    (24, 6, 0),
    (8, 11, 1000),
    (16, 12, 7),
    (10, 31, 2),
    (24, 32, 3),
]


def assert_agrees(command, settings):
    decisions = hard_decisions()
    text = "".join("01"[int(decision > 0)] for decision in decisions)
    codes = subprocess.check_output(list(map(str, command)), input=text, text=True, timeout=60)
    expected = tracker.follow(tracker.start(*settings), decisions)
    assert list(map(int, codes.split())) == expected.tolist()


def test_the_c_agrees_and_never_overflows(tool):
    flags = (
        "-std=c99 -pedantic -Wall -Wextra -Werror -fsanitize=undefined -fno-sanitize-recover=all"
    )
    main = ROOT / "firmware/host/check_tracker.c"
    tool("cc", *flags.split(), "-I", C.parent, "-o", "check", C, main)
    for settings in SETTINGS:
        assert_agrees(["./check", *settings], settings)
    for refused in [(1, 8, 0), (25, 8, 0), (12, 1, 0)]:
        assert tool("./check", *refused, check=False).returncode == 2


def test_the_c_takes_under_55_instructions_on_a_cortex_m4(tool):
    """An upper bound, since the rule has no loop: the longest path through the compiled code."""
    flags = "-O2", "-mcpu=cortex-m4", "-mthumb"
    with open("tick.c", "w") as file:
        file.write(
            f'#include "{C}"\n__attribute__((flatten)) uint32_t tick(tracker *state, bool y)'
        )
        file.write("{ tracker_tell(state, y); return tracker_propose(state); }")
    tool("arm-none-eabi-gcc", *flags, "-c", "tick.c")
    listing = tool("arm-none-eabi-objdump", "--disassemble=tick", "--no-show-raw-insn", "tick.o")
    code = re.findall(r"^ +(\w+):\t(\S+)\t?(.*)$", listing.stdout, re.M)
    places = [address for address, _, _ in code]

    def longest(i):
        _, name, operands = code[i]
        assert name not in ("bl", "blx")
        if name == "bx" or re.search(r"^pc,|pc}", operands):
            return 1
        target = re.search(r"(\w+) <tick", operands)
        ways = [places.index(target[1])] if target else []
        return 1 + max(map(longest, ways if name in ("b.n", "b.w") else [*ways, i + 1]))

    assert 20 < longest(0) < 55


@pytest.mark.parametrize("settings", SETTINGS)
def test_the_verilog_agrees(tool, settings):
    names = zip(("BITS", "TICKS", "NOISE"), settings, strict=True)
    parameters = [f"-Pcheck_tracker.{name}={value}" for name, value in names]
    tool("iverilog", *parameters, "-o", "check", VERILOG, VERILOG.with_name("check_tracker.v"))
    assert_agrees(["vvp", "check"], settings)


@pytest.mark.slow
def test_the_verilog_synthesises_with_no_multiplier(tool):
    script = "proc; opt; select -assert-none t:$mul t:$div; synth_ice40 -top tracker; check -assert"
    assert "SB_LUT4" in tool("yosys", "-p", script, VERILOG).stdout
