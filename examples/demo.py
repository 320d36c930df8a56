"""`make demo`: an ECG through the loop with `ssr` and with `bayes`, beside a SAR converter."""

import json
import subprocess
import sys
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import onebit

BITS = 8


def command(*arguments: object) -> dict[str, Any]:
    """Run a onebit command as a user would, and return its result."""
    words = [str(argument) for argument in arguments]
    print("\n$ onebit", *words, flush=True)
    done = subprocess.run(
        [sys.executable, "-m", "onebit", *words, "--json"], stdout=subprocess.PIPE, check=False
    )
    if done.returncode:
        sys.exit(done.returncode)
    result: dict[str, Any] = json.loads(done.stdout)
    print(f"{result['snr_db']:.1f} dB SNR from {result['decisions']:,} decisions", flush=True)
    return result


def sar(signal: NDArray[np.float64], bits: int) -> NDArray[np.float64]:
    """The estimate of an ideal SAR converter whose range is the signal's extremes."""
    low, step = signal.min(), np.ptp(signal) / 2**bits
    return np.asarray(low + step * (np.minimum((signal - low) // step, 2**bits - 1) + 0.5))


def main() -> None:
    """Leave a log and a picture in a new folder under demo/."""
    folder = next(path for n in count(1) if not (path := Path("demo", str(n))).exists())
    folder.mkdir(parents=True)
    log, truth = folder / "ssr.oblog", onebit.read_signal("ecg").samples
    same_budget = ("--bits-per-sample", BITS)
    paper = command("run", "ecg", "--log", log)
    command("decode", log, "--reference", "ecg", "--out", folder / "paper.npy")
    ssr = command("run", "ecg", *same_budget, "--out", folder / "ssr.npy")
    bayes = command(
        *("run", "ecg", "--method", "bayes", *same_budget),
        *("--log", folder / "bayes.oblog", "--out", folder / "bayes.npy"),
    )
    contenders = [
        ("ssr", paper["decisions"], np.load(folder / "paper.npy")),
        ("ssr", ssr["decisions"], np.load(folder / "ssr.npy")),
        ("SAR converter", BITS * len(truth), sar(truth, BITS)),
        ("bayes", bayes["decisions"], np.load(folder / "bayes.npy")),
    ]

    figure = Figure(figsize=(13, 5), layout="constrained")
    panels = figure.subplots(2, len(contenders), sharex=True, sharey="row").T
    print(f"\n{'':14}{'decisions':>10}{'a sample':>10}{'SNR':>10}")
    for (name, decisions, estimate), (top, bottom) in zip(contenders, panels, strict=True):
        snr = 20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(estimate - truth))
        print(f"{name:14}{decisions:>10,}{decisions / len(truth):>10.0f}{snr:>7.1f} dB")
        top.plot(truth, color="0.75", linewidth=4, label="signal")
        top.plot(estimate, linewidth=0.7, label="estimate")
        top.set_title(f"{name}: {snr:.1f} dB\n{decisions / len(truth):.0f} decisions per sample")
        bottom.semilogy(np.abs(estimate - truth), ".", markersize=2)
        bottom.set(xlabel="sample", ylim=(1e-4, 300))
    panels[0][1].set_ylabel("size of the error")
    figure.legend(*panels[0][0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(folder / "ecg.png", dpi=100)
    print(f"\nlogs     {log}, {folder / 'bayes.oblog'}\npicture  {folder / 'ecg.png'}")


if __name__ == "__main__":
    main()
