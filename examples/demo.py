"""`make demo`: an ECG through two processes, decoded again from the log, and drawn."""

import json
import subprocess
import sys
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import onebit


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


def main() -> None:
    """Leave a log and a picture in a new folder under demo/."""
    folder = next(path for n in count(1) if not (path := Path("demo", str(n))).exists())
    folder.mkdir(parents=True)
    log, out = folder / "ssr.oblog", folder / "ssr.npy"
    result = command("run", "ecg", "--log", log)
    command("decode", log, "--reference", "ecg", "--out", out)

    truth, estimate = onebit.read_signal("ecg").samples, np.load(out)
    figure = Figure(figsize=(9, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(truth, color="0.75", linewidth=4, label="signal")
    top.plot(estimate, linewidth=1, label="rebuilt from the log")
    top.set_title(f"{result['snr_db']:.1f} dB from {result['decisions']:,} comparator decisions")
    top.legend()
    bottom.plot(estimate - truth, linewidth=0.7)
    bottom.set(xlabel="sample", ylabel="error")
    figure.savefig(folder / "ecg.png", dpi=110)
    print(f"\nlog      {log}\npicture  {folder / 'ecg.png'}")


if __name__ == "__main__":
    main()
