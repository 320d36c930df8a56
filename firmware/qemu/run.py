"""Run a signal through the emulated Cortex-M4, the bridge and a controller, and check it."""

import argparse
import json
import socket
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import onebit

TIMER_HERTZ = 25e6
TICKS_PER_INSTRUCTION = 64e-9 * TIMER_HERTZ  # an instruction takes 2⁶ ns under -icount
SEARCHES = ("sar", "lsb-first", "predictive")


def emulate(
    image: Path, codes: NDArray[Any], board: list[int], options: dict[str, Any]
) -> tuple[onebit.Result, dict[str, int]]:
    """The decoded log, and what the bridge and the board counted. parts.c says what `board` is."""
    samples = codes.astype("<u2").tobytes()
    with (
        tempfile.TemporaryDirectory() as folder,
        socket.create_server(("127.0.0.1", 0)) as line,
        onebit.serve(logs=folder, **options) as controller,
    ):
        recording = Path(folder, "recording")
        recording.write_bytes(
            np.array([len(codes), zlib.crc32(samples), *board], "<u4").tobytes() + samples
        )
        qemu = [
            *["qemu-system-arm", "-M", "mps2-an386", "-nodefaults", "-display", "none"],
            *["-no-reboot", "-icount", "shift=6", "-kernel", str(image)],
            *["-device", f"loader,file={recording},addr=0x21000000,force-raw=on"],
            *["-chardev", f"socket,id=line,fd={line.fileno()},server=on,wait=on,nodelay=on"],
            *["-serial", "chardev:line", "-serial", f"file:{folder}/counts"],
        ]
        bridge = [sys.executable, "-m", "onebit", "bridge", "--json", "--timeout", "60"]
        bridge += [f"socket://127.0.0.1:{line.getsockname()[1]}", "--connect", controller.endpoint]
        with subprocess.Popen(qemu, pass_fds=[line.fileno()], stderr=subprocess.PIPE) as emulator:
            try:
                done = subprocess.run(bridge, capture_output=True, text=True, check=False)
                if done.returncode:
                    emulator.kill()
                    sys.exit(done.stderr + emulator.communicate()[1].decode())
                emulator.wait(10)
            finally:
                emulator.kill()
        counts = map(str.split, Path(folder, "counts").read_text().splitlines())
        return controller.result("qemu"), json.loads(done.stdout) | {k: int(v) for k, v in counts}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", type=Path)
    parser.add_argument("--input", default="ecg", help="It is scaled to 12 bits.")
    parser.add_argument("--samples", type=int, help="Use only the first so many.")
    parser.add_argument("--method", default="predictive")
    parser.add_argument(
        "--rate", type=int, default=4000, help="SysTick interrupts per second, under a search."
    )
    for name in ("--order", "--deadline", "--stages"):
        parser.add_argument(name, type=int)
    parser.add_argument("--bits-per-sample", type=float)
    parser.add_argument("--noise", type=int, default=0, help="Counts to declare. None is added.")
    parser.add_argument(
        "--dac-weights", type=int, nargs="+", default=[], help="In counts, MSB first, for sar."
    )
    options = vars(parser.parse_args())
    image, signal = options.pop("image"), onebit.read_signal(options.pop("input")).samples
    signal = signal.ravel()[: options.pop("samples")]
    codes = np.minimum(np.floor((signal - signal.min()) / (np.ptp(signal) or 1) * 4096), 4095)
    if not 2 <= (rate := options.pop("rate")) <= 10_000:
        parser.error("--rate must be from 2 to 10,000")
    noise, weights = options.pop("noise"), options.pop("dac_weights")
    if len(weights) > 24 or min([noise + 1, *weights]) < 1:
        parser.error("give at most 24 --dac-weights, each above 0, and no negative --noise")
    live = rate if options["method"] in SEARCHES else 0
    board = [live, noise, len(weights), *weights, *[0] * (24 - len(weights))]
    result, counts = emulate(image, codes, board, options)

    kept = np.flatnonzero(~np.isnan(result.estimate))
    n, errors = len(kept), result.estimate[kept] - codes[kept]
    print(f"{result.method} on {n:,} samples of 12 bits. For each sample:")
    print(f"  decisions     {result.decisions / n:.2f}")
    print(f"  bytes         {counts['bytes_in'] / n:.2f} out, {counts['bytes_out'] / n:.2f} in")
    if result.method in SEARCHES:
        mean, worst = (counts[key] / TICKS_PER_INSTRUCTION for key in ("ticks", "worst_ticks"))
        print(f"  instructions  {mean / n:.0f}, and {worst:.0f} at worst")
        print(f"SysTick converted {counts['in_systick']:,} samples at {rate:,} per second")
        if n < len(codes):
            print(f"{len(codes) - n:,} more went by while the ring was full, and are a gap")
        if worst * TICKS_PER_INSTRUCTION * rate > TIMER_HERTZ:
            sys.exit("the worst sample takes longer than the timer's period: lower --rate")
    if result.method not in SEARCHES or options["bits_per_sample"]:
        error = np.sqrt(np.mean(errors**2))
        print(f"rms error {error:.2f} counts, predicted {result.predicted_rms_error:.2f}")
    elif wrong := np.count_nonzero(abs(errors) > (weights or [1])[-1] / 2):
        sys.exit(f"{wrong:,} codes are wrong")
    else:
        print("every code is right")


if __name__ == "__main__":
    try:
        main()
    except onebit.OnebitError as refusal:
        print(refusal, file=sys.stderr)
        sys.exit(2)
