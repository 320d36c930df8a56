"""`make demo`: an ECG through the paper's loop, and then through every other converter."""

import subprocess
import sys
from itertools import count
from pathlib import Path

import onebit


def command(*arguments: object) -> None:
    """Run a onebit command as a user would."""
    words = [str(argument) for argument in arguments]
    print("\n$ onebit", *words, flush=True)
    if status := subprocess.call([sys.executable, "-m", "onebit", *words]):
        sys.exit(status)


def main() -> None:
    """Leave a log and two pictures in a new folder under demo/."""
    folder = next(path for n in count(1) if not (path := Path("demo", str(n))).exists())
    folder.mkdir(parents=True)
    log, picture, comparison = folder / "ssr.oblog", folder / "ecg.png", folder / "compare.png"
    command("run", "ecg", "--log", log)
    command("decode", log, "--reference", "ecg")
    onebit.decode(log).plot(onebit.read_signal("ecg").samples).savefig(picture, dpi=100)
    command("compare", "ecg", "--plot", comparison)
    print(f"\nlog       {log}\npictures  {picture}, {comparison}")


if __name__ == "__main__":
    main()
