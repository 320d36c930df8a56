"""Faulty front ends: single frames with ‖f‖ = 1, r = 2, n = 50, in `identity`"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import onebit
from acquisition.options import SensorOptions
from acquisition.sensor.comparator import FaultyComparator
from acquisition.sensor.declaring import declare
from acquisition.sensor.source import ArraySource
from benchmarks.measuring import table
from onebit import FrontEnd
from protocol.messages import Compare
from reconstruction.arrays import Vector

NOISE = FrontEnd(noise=0.001)
CASES = {
    "noise 0.001": (NOISE, 3000),
    "and an undeclared offset of 0.02": (replace(NOISE, offset=0.02), 3000),
    "and undeclared hysteresis of 0.01": (replace(NOISE, hysteresis=0.01), 3000),
    "and a 12-bit DAC over ±8": (replace(NOISE, dac_bits=12, dac_range=(-8, 8)), 3000),
    "noise 0.003, declared as 0.001": (FrontEnd(noise=0.003, datasheet=NOISE), 3000),
    "1% of decisions flipped": (FrontEnd(flip=0.01), 1000),
}
SWEEPS: dict[str, Any] = {
    "noise": np.logspace(-5, -1, 5),
    "offset": np.logspace(-5, -1, 5),
    "dac_bits": [6, 8, 12, 16, 20],
    "flip": [0.001, 0.003, 0.01, 0.03, 0.1],
    "weight_error": np.logspace(-5, -1, 5),
    "droop": np.logspace(-8, -4, 5),
}
PICTURE = Path("docs", "front_end.png")


def frame(seed: int) -> Vector:
    """A dense frame of norm 1."""
    samples = np.random.default_rng(seed).standard_normal(50)
    return np.asarray(samples / np.linalg.norm(samples))


def acquire(
    front_end: FrontEnd, measurements: int, seed: int, method: str = "bayes"
) -> tuple[float, onebit.Result]:
    """The SNR of one frame, with ten decisions per block except for `ssr`."""
    options: dict[str, Any] = {} if method == "linear" else {"dictionary": "identity"}
    options["stages"] = None if method == "ssr" else measurements // 10
    result = onebit.acquire(
        frame(seed),
        method=method,
        measurements=measurements,
        norm_bound=2,
        front_end=front_end,
        seed=seed,
        **options,
    )
    return float(-20 * np.log10(np.linalg.norm(result.estimate - frame(seed)))), result


def bound_db(noise: float, measurements: int) -> float:
    """The Cramér–Rao bound, E‖f − f̂‖² ≥ (π/2)·σ²·n/m."""
    return float(-10 * np.log10(np.pi / 2 * noise**2 * 50 / measurements))


def sar_db(front_end: FrontEnd, seed: int, bits: int = 20) -> float:
    """A SAR converter with the same comparator and DAC. Its samples of ±2 are scaled to ±8."""
    signal = frame(seed)
    sensor = declare(
        ArraySource(signal),
        SensorOptions(frame=1, norm_bound=8, front_end=front_end, seed=seed),
        name="sar",
    )
    comparator, dac = (
        FaultyComparator(replace(front_end, weight_error=0), sensor),
        sensor.datasheet.dac,
    )
    estimate, members = np.zeros((50, 1)), np.arange(50)
    for bit in range(min(bits, front_end.dac_bits or bits)):
        thresholds = estimate if dac is None else dac.codes(estimate)
        request = Compare(
            frame=0, members=members, block=bit, row=bit, offset=0, thresholds=thresholds
        )
        estimate = (
            estimate + comparator.decide(4 * signal[:, None], np.ones((1, 1)), request) * 4 / 2**bit
        )
    return float(-20 * np.log10(np.linalg.norm(estimate[:, 0] / 4 - signal)))


def rows() -> Iterator[list[str]]:
    """`bayes`, median of 31."""
    for label, (front_end, measurements) in CASES.items():
        runs = [acquire(front_end, measurements, seed) for seed in range(31)]
        bound = f"{bound_db(front_end.noise, measurements):.1f} dB" if front_end.noise else ""
        warned = sum(bool(result.warnings) for _, result in runs)
        yield [
            label,
            f"{measurements:,}",
            f"{np.median([snr for snr, _ in runs]):.1f} dB",
            bound,
            f"{warned}",
        ]


def main() -> None:
    """Tabulate some cases, and plot each fault alone."""
    table(["front end", "m", "SNR", "Cramér–Rao bound", "runs with a warning"], rows())
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    for axes, (fault, values) in zip(
        figure.subplots(2, 3, sharey=True).ravel(), SWEEPS.items(), strict=True
    ):
        dac = {"dac_range": (-8, 8)} if fault == "dac_bits" else {}
        ends = [FrontEnd.from_mapping({fault: value} | dac) for value in values]
        for method, measurements in (("bayes", 1000), ("linear", 1000), ("ssr", 6000)):
            snr = [
                np.median([acquire(end, measurements, s, method)[0] for s in range(9)])
                for end in ends
            ]
            axes.plot(
                values, snr, "o-", label=f"{method}, {measurements // 50} decisions per sample"
            )
        snr = [np.median([sar_db(end, seed) for seed in range(9)]) for end in ends]
        axes.plot(values, snr, "s--", label="SAR, up to 20")
        axes.set(xlabel=fault, xscale="linear" if dac else "log")
        if dac:
            axes.set_xticks(values)
        axes.grid(alpha=0.3)
    figure.supylabel("SNR (dB), median of 9")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(PICTURE, dpi=90)
    print(f"\nThe plot is {PICTURE}")
