"""The paper's setting: n = 50, N = 1000, f = Dx with 20 non-zeros, r = 2‖f‖"""

import numpy as np

import onebit
from benchmarks.measuring import table
from reconstruction.arrays import Matrix, Vector

TRIALS = 50


def paper_problem(seed: int) -> tuple[Matrix, Vector]:
    """A random dictionary with orthonormal rows, and a signal made of 20 of its atoms."""
    rng = np.random.default_rng(seed)
    dictionary = np.linalg.qr(rng.standard_normal((1000, 50)))[0].T
    return dictionary, dictionary[:, rng.choice(1000, 20, replace=False)] @ rng.standard_normal(20)


def mean_error_db(method: str, measurements: int, stages: int, trials: int) -> float:
    """The mean of ‖f − f̂‖/‖f‖ over the trials, in dB."""
    errors = []
    for seed in range(trials):
        dictionary, signal = paper_problem(seed)
        norm = float(np.linalg.norm(signal))
        result = onebit.acquire(
            signal,
            method=method,
            dictionary=dictionary,
            measurements=measurements,
            stages=stages,
            norm_bound=2 * norm,
            seed=seed,
        )
        errors.append(np.linalg.norm(result.estimate - signal) / norm)
    return float(20 * np.log10(np.mean(errors)))


def main() -> None:
    """The mean relative error of each method."""
    cases = [("ssr", 10_000, 10), ("ssr", 20_500, 30), ("lp", 20_500, 1), ("cp", 20_500, 1)]
    table(
        ["method", "m", "T", f"mean relative error, {TRIALS} trials"],
        (
            [name, f"{m:,}", t, f"{mean_error_db(name, m, t, TRIALS):.1f} dB"]
            for name, m, t in cases
        ),
    )
