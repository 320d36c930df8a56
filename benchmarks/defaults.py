"""`bayes` at 8 decisions per sample with other choices than its defaults: dB over an 8-bit SAR"""

from typing import Any

import onebit
from benchmarks.conventional import sar
from benchmarks.measuring import table
from benchmarks.signals import extremes, recordings, snr_db, synthetic
from reconstruction.arrays import Vector

CHOICES: dict[str, dict[str, Any]] = {
    "defaults": {},
    "frame 64": {"frame": 64},
    "frame 256": {"frame": 256},
    "`db4`": {"dictionary": "db4"},
    "`gradient`": {"dictionary": "gradient"},
    "`redundant-dct`": {"dictionary": "redundant-dct"},
    "batch 1": {"batch": 1},
    "even split": {"bits_per_sample": None, "measurements": 1024},
    "even split, batch 4": {"bits_per_sample": None, "measurements": 1024, "batch": 4},
}


def gain(signal: Vector, options: dict[str, Any]) -> str:
    """The SNR of `bayes` less that of the SAR converter."""
    options = {"bits_per_sample": 8} | options
    result = onebit.acquire(signal, method="bayes", **options)
    return (
        f"{snr_db(signal, result.estimate) - snr_db(signal, sar(signal, extremes(signal), 8)):+.1f}"
    )


def main() -> None:
    """The last two columns give every frame the same budget."""
    signals = [*recordings(), *synthetic()]
    table(
        ["signal", *CHOICES],
        ([label, *(gain(x, o) for o in CHOICES.values())] for label, x in signals),
    )
