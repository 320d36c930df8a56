"""`bayes` on real recordings, beside version 0.2 and beside its bare matrix products"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np

import onebit
from benchmarks.measuring import table, timed
from benchmarks.signals import SHARED
from reconstruction.bayes import sites
from reconstruction.parallel import one_blas_thread

RELEASE = "a28f1aa"
RECORDINGS = SHARED.parent / "recordings"
SPEECH = RECORDINGS / "speech_male_aew.npy"
# Run by either version. It prints each file's SNR and seconds, once the kernels are loaded.
_SCRIPT = """
import json, sys, time, numpy as np, onebit
onebit.acquire(np.sin(np.arange(300)), method="bayes")
for path in sys.argv[2:]:
    x, start = np.load(path), time.perf_counter()
    error = onebit.acquire(x, method="bayes", bits_per_sample=float(sys.argv[1])).estimate - x
    print(json.dumps([10 * np.log10(x.var() / np.mean(error**2)), time.perf_counter() - start]))
"""


def run(tree: Path, budget: int, paths: list[Path]) -> np.typing.NDArray[np.float64]:
    """A row of SNR and seconds for each file, by the code in `tree`."""
    command = [sys.executable, "-P", "-c", _SCRIPT, str(budget), *map(str, paths)]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(tree)})
    return np.array([json.loads(line) for line in output.splitlines()])


def bare_seconds(n: int = 128, block: int = 8, kept: int = 288) -> float:
    """On one core: two products for each block of the speech, and three for each of its refits."""
    with mock.patch.object(sites, "combine", wraps=sites.combine) as refits:
        result = onebit.acquire(np.load(SPEECH), method="bayes", bits_per_sample=8)
    rng = np.random.default_rng(0)
    square, rows = rng.standard_normal((n, n)), rng.standard_normal((block, n))
    single, held = square.astype("f4"), rng.standard_normal((kept, n), "f4")

    def products() -> None:
        for _ in range(result.decisions // block):
            gains = rows @ square
            gains.T @ rows
        for _ in range(refits.call_count):  # an inverse takes about as much as the last
            held @ single, held.T @ held, single @ single

    with one_blas_thread():
        return timed(products)[0]


def rows(old: Path, new: Path) -> Iterator[list[str]]:
    """Version 0.2, this one, and how they compare."""
    photographs = sorted(RECORDINGS.glob("image*.npy"))
    sounds = sorted(set(RECORDINGS.glob("*.npy")) - set(photographs))
    for label, paths in (("12 recordings", sounds), ("2 photographs", photographs)):
        for budget in (1, 2, 8):
            before, after = (run(tree, budget, paths)[:, 0] for tree in (old, new))
            gains = f"{np.min(after - before):+.1f} to {np.max(after - before):+.1f} dB each"
            means = (f"{figures.mean():.1f} dB" for figures in (before, after))
            yield [f"{label}, {budget} per sample", *means, gains]
    turns = [[run(tree, 8, [SPEECH])[0, 1] for tree in (old, new)] for _ in range(5)]
    slow, fast = np.median(turns, axis=0)
    yield [
        "the speech's time, median of 5",
        f"{slow:.1f} s",
        f"{fast:.1f} s",
        f"{slow / fast:.1f}×",
    ]
    bare = bare_seconds() / 2
    yield ["its bare products, halved for two cores", "", f"{bare:.1f} s", f"{fast / bare:.1f}×"]


def main() -> None:
    """Needs the recordings beside the project, and the project's history."""
    if not SPEECH.exists():
        print(f"Skipped: there is no {SPEECH}")
        return
    project = Path(__file__).parents[1]
    with TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=project)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        table(["case", "version 0.2", "now", "against it"], rows(Path(old), project))
