"""SNR in dB against decisions per sample, for every method and the conventional converters"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import onebit
from benchmarks.conventional import sar, sigma_delta
from benchmarks.measuring import table
from benchmarks.signals import extremes, recordings, snr_db, synthetic
from reconstruction.arrays import Vector

BUDGETS = (2, 4, 8, 16, 32)
TABULATED = 8
PLOTTED = ("speech", "ECG, 1 kHz", "example `ecg`", "tones", "transients", "steps", "uniform noise")
PICTURE = Path("docs", "converters.png")


def loop(method: str, signal: Vector, bits: int) -> Vector:
    """One of ours, with no other option."""
    return onebit.acquire(signal, method=method, bits_per_sample=bits).estimate


CONVERTERS: dict[str, Callable[[Vector, int], Vector]] = {
    "bayes": partial(loop, "bayes"),
    "linear": partial(loop, "linear"),
    "SAR": lambda signal, bits: sar(signal, extremes(signal), bits),
    "ΣΔ 1": lambda signal, bits: sigma_delta(signal, extremes(signal), bits, order=1),
    "ΣΔ 2": lambda signal, bits: sigma_delta(signal, extremes(signal), bits, order=2),
    **{method: partial(loop, method) for method in ("ssr", "lp", "cp")},
}


def main() -> None:
    """Tabulate every signal at one budget, and plot some at all."""
    signals = dict([*recordings(), *synthetic()])
    plotted = [label for label in PLOTTED if label in signals]
    plotted = [label for label in plotted if len(plotted) <= 6 or label != "example `ecg`"]
    snr = {
        (label, name, bits): snr_db(signal, convert(signal, bits))
        for label, signal in signals.items()
        for name, convert in CONVERTERS.items()
        for bits in (BUDGETS if label in plotted else [TABULATED])
    }
    rows = (
        [label, *(f"{snr[label, name, TABULATED]:.1f}" for name in CONVERTERS)] for label in signals
    )
    table([f"{TABULATED} decisions per sample", *CONVERTERS], rows)

    figure = Figure(figsize=(11, 6.5), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey=True).ravel()
    for axes, label in zip(panels, plotted, strict=False):
        for name in CONVERTERS:
            style = "s--" if name[0] in "SΣ" else "o-"
            axes.plot(
                BUDGETS, [snr[label, name, b] for b in BUDGETS], style, markersize=3, label=name
            )
        axes.plot(BUDGETS, 6.02 * np.array(BUDGETS), "k:", label="6.02 dB per decision")
        axes.set(title=label.replace("`", ""), xticks=BUDGETS)
        axes.grid(alpha=0.3)
    figure.supxlabel("decisions per sample")
    figure.supylabel("SNR (dB)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(PICTURE, dpi=90)
    print(f"\nThe plot is {PICTURE}")
