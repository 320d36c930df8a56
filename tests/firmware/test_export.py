from pathlib import Path

import numpy as np
import pytest

import onebit
from tests.support import ROOT, cli, cli_json

SAMPLES = np.random.default_rng(0).integers(0, 1000, 27)
DAC = onebit.FrontEnd(dac_bits=12, dac_range=(-4096, 4096))


@pytest.fixture
def vectors():
    np.save("in.npy", SAMPLES)
    options = {
        "frame": 10,
        "stages": 6,
        "measurements": 66,
        "matrix": "rademacher",
        "seed": 2**63 + 1,
    }
    onebit.acquire(SAMPLES, method="linear-int", front_end=DAC, log="log", **options)
    assert cli_json("export", "log", "--reference", "in.npy", "--scalar")["decisions"] == 198
    return Path("vectors").resolve()


def test_the_verilog_passes_its_testbench_and_fails_when_a_vector_is_altered(tool, vectors):
    def testbench():
        folders = f"OUT={Path.cwd()}", f"VECTORS={vectors}"
        return tool(
            "make", "-C", ROOT / "firmware", *folders, "testbench", check=False, needs=["iverilog"]
        )

    assert "PASS: 198 decisions" in testbench().stdout
    for name, change in {
        "rows": 4,
        "codes": 2048,
        "decisions": 1,
        "packed": 2,
        "row_numbers": 1,
    }.items():
        path = vectors / f"{name}.hex"
        original = path.read_text()
        words = original.split()
        words[20] = f"{int(words[20], 16) ^ change:x}"
        path.write_text("\n".join(words))
        failed = testbench()
        assert (failed.returncode != 0, "FAIL" in failed.stdout) == (True, True), name
        path.write_text(original)


def test_c_that_follows_the_guide_matches_linear_int_bit_for_bit(tool, vectors):
    source = ROOT / "firmware" / "host" / "check_linear.c"
    tool(
        "cc",
        "-std=c99",
        "-Wall",
        "-Werror",
        "-fsanitize=undefined",
        "-fno-sanitize-recover=all",
        "-I",
        vectors,
        source,
        "-o",
        "check",
    )
    assert "PASS: 198" in tool("./check").stdout


def test_csv_and_npz_hold_the_logs_decisions(vectors):
    table = np.genfromtxt(vectors / "vectors.csv", delimiter=",", names=True)
    blocks = sorted(onebit.read_log("log"), key=lambda block: (block.frame, block.index))
    assert np.array_equal(2 * table["decision"] - 1, np.concatenate([b.bits for b in blocks]))
    with np.load(vectors / "vectors.npz") as stored:
        assert np.array_equal(stored["codes"], table["code"])
        assert np.array_equal(stored["rows"], np.vstack([b.matrix for b in blocks]))


def test_sigrok_reads_the_scalar_waveform_at_its_true_rate(tool, vectors):
    lines = tool(
        "sigrok-cli",
        "-I",
        "vcd",
        "-i",
        vectors / "vectors.vcd",
        "-O",
        "csv",
        "-C",
        "clock,decision",
    ).stdout.splitlines()
    assert "META samplerate: 10000000" in lines
    levels = np.array([line.split(",") for line in lines if line[:1] in ("0", "1")], int)
    with np.load(vectors / "vectors.npz") as stored:
        assert np.array_equal(levels[7::10, 1], stored["decisions"])


def test_gtkwave_reads_a_waveform_with_real_thresholds(tool):
    onebit.acquire(SAMPLES, method="bayes", frame=10, measurements=20, log="log")
    assert cli_json("export", "log", "--frames", "1:2", "--decision-rate", 3e6)["decisions"] == 20
    tool("vcd2fst", "vectors/vectors.vcd", "out.fst")
    again = tool("fst2vcd", "out.fst").stdout
    assert "threshold" in again
    assert "100ps" in again
    assert again.count("\n#") == 41
    assert cli("export", "log", "--frames", "9:10").returncode == 2


def test_an_export_is_never_silently_inconsistent(vectors):
    np.save("other.npy", SAMPLES[::-1])
    assert "another signal" in cli("export", "log", "--reference", "other.npy").stderr
    assert "warning" not in cli("export", "log", "--reference", "in.npy").stderr
    cli("export", "log")
    assert not (vectors / "samples.hex").exists()
    Path("log").write_bytes(Path("log").read_bytes()[:-30])
    assert "unfinished" in cli("export", "log").stderr


def test_an_export_too_large_to_use_is_refused_before_anything_is_written():
    onebit.acquire(np.arange(2**16) % 100, method="linear", bits_per_sample=9, log="log")
    refused = cli("export", "log")
    assert refused.returncode == 2
    message = " ".join(refused.stderr.split())
    assert "about 0.51 GB: 589,824 decisions" in message and "--frames" in message
    assert not Path("vectors").exists()
    assert cli_json("export", "log", "--frames", "5:6")["decisions"] == 576


def test_the_codes_of_projections_take_the_smallest_c_type_that_holds_them(vectors):
    assert "uint16_t onebit_codes[198]" in (vectors / "vectors.h").read_text()
