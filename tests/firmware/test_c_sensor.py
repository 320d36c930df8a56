"""The C sensor as a real process on a pseudo-terminal, behind `onebit bridge`."""

import json
import os
import pty
import random
import select
import subprocess
import threading
import tty
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgpack
import numpy as np
import pytest
from cobs import cobs

import onebit
from tests.support import ROOT, crc, free_endpoint, shared, snr_db, wait_for_line

BITS, SHIFT = 20, 5
DAC = onebit.FrontEnd(
    dac_bits=BITS, dac_range=(-(2 ** (BITS - 1 - SHIFT)), 2 ** (BITS - 1 - SHIFT))
)
LIKE_C = {"matrix": "rademacher", "front_end": DAC}


def open_terminal(stack):
    ends = pty.openpty()
    tty.setraw(ends[1])
    for end in ends:
        stack.callback(os.close, end)
    return ends[0], os.ttyname(ends[1])


def launch(stack, c_sensor, port, samples, frame):
    np.savetxt("samples.txt", samples, "%d")
    settings = [frame, int(samples.min()), int(samples.max()), BITS, 1, SHIFT]
    process = subprocess.Popen(
        [c_sensor, port, "samples.txt", *map(str, settings)], stderr=subprocess.PIPE, text=True
    )
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


@contextmanager
def wired(c_sensor, start, samples, frame, endpoint, damage=0.0):
    """The sensor and the bridge, joined by a wire that changes or drops a byte now and then."""
    with ExitStack() as stack:
        (near, bridge_port), (far, sensor_port) = open_terminal(stack), open_terminal(stack)
        stop, rng = threading.Event(), random.Random(0)

        def carry():
            while not stop.is_set():
                for end in select.select([near, far], [], [], 0.05)[0]:
                    data = bytearray(os.read(end, 4096))
                    if rng.random() < damage:
                        index = rng.randrange(len(data))
                        data[index : index + 1] = rng.choice([b"", b"\0", bytes([data[index] ^ 8])])
                    os.write(near + far - end, data)

        wire = threading.Thread(target=carry)
        wire.start()
        stack.callback(wire.join)
        stack.callback(stop.set)
        bridge = start("bridge", bridge_port, "--connect", endpoint, "--json", "--timeout", 60)
        wait_for_line(bridge, "joining")
        sensor = launch(stack, c_sensor, sensor_port, samples, frame)
        yield bridge
        assert (sensor.communicate(timeout=60)[1], sensor.returncode) == ("", 0)


@pytest.mark.slow
def test_a_million_decisions_equal_the_python_sensors(c_sensor, start):
    samples = np.random.default_rng(0).integers(-900, 1101, 6000)
    python = onebit.acquire(samples, frame=50, stages=17, log="log", **LIKE_C)
    endpoint = free_endpoint()
    replay = start("replay", "log", "--bind", endpoint, "--json")
    with wired(c_sensor, start, samples, 50, endpoint):
        out, errors = replay.communicate(timeout=200)
    assert replay.returncode == 0, errors
    assert json.loads(out)["agreed"] == python.decisions > 10**6


@pytest.mark.slow
def test_the_ecg_decodes_as_well_as_through_the_python_sensor(c_sensor, start):
    ecg, endpoint = onebit.read_signal(shared("ecg_biosppy_1khz.txt")).samples, free_endpoint()
    controller = start(
        "controller", "--bind", endpoint, "--once", "--method", "bayes", "--bits-per-sample", 6
    )
    with wired(c_sensor, start, ecg, 128, endpoint):
        assert controller.wait(timeout=200) == 0
    python = onebit.acquire(ecg, method="bayes", bits_per_sample=6, batch=1, **LIKE_C)
    assert (
        snr_db(ecg, onebit.decode("logs/firmware.oblog").estimate)
        > snr_db(ecg, python.estimate) - 1
        > 80
    )


def test_corrupted_and_lost_bytes_change_no_decision(c_sensor, start):
    samples, endpoint = np.random.default_rng(1).integers(0, 4096, 37), free_endpoint()
    controller = start(
        "controller", "--bind", endpoint, "--once", "--method", "linear-int", "--stages", 10
    )
    with wired(c_sensor, start, samples, 16, endpoint, damage=0.08) as bridge:
        assert controller.wait(timeout=120) == 0
    python = onebit.acquire(samples, method="linear-int", frame=16, stages=10, **LIKE_C)
    assert np.array_equal(onebit.decode("logs/firmware.oblog").estimate, python.estimate)
    assert "firmware is on" in wait_for_line(bridge, "is on")


def test_no_message_with_a_good_crc_upsets_its_memory(c_sensor):
    rng = random.Random(0)
    requests = [
        {"type": "welcome", "version": 1},
        {"type": "hold", "frame": 0, "count": 1, "sample": 0, "other": [{"a": -1.5}, None]},
        {"type": "compare", "frame": 0, "row": 5, "thresholds": ["u1", [1, 950], bytes(950)]},
    ]
    for _ in range(60):
        with ExitStack() as stack:
            line, port = open_terminal(stack)
            sensor = launch(stack, c_sensor, port, np.arange(9), 4)
            os.read(line, 1)  # its hello has begun, so the port is set up
            os.write(line, rng.randbytes(1500))
            for seq, fields in enumerate([*requests, {"type": "end"}], 1):
                body = bytearray(msgpack.packb(fields | {"session": 1, "seq": seq}))
                for variant in (rng.randrange(min(60, len(body))) if seq < 4 else None, None):
                    sent = body.copy()
                    if variant is not None and rng.random() < 0.5:
                        sent[variant] = rng.randrange(256)
                    os.write(line, b"\0" + cobs.encode(bytes(sent) + crc(sent)) + b"\0")
            os.write(
                line,
                b"\0" + cobs.encode((body := msgpack.packb({"type": "error"})) + crc(body)) + b"\0",
            )
            assert sensor.communicate(timeout=20)[1] == ""
            assert sensor.returncode in (0, 1)


def test_the_core_fits_a_cortex_m0_without_heap_or_floating_point(tool):
    out = Path.cwd()
    sizes = tool(
        "make", "-s", "-C", ROOT / "firmware", f"OUT={out}", "cortex-m", needs=["arm-none-eabi-gcc"]
    )
    code, data, zeroed = map(int, sizes.stdout.splitlines()[-1].split()[:3])
    assert code < 6 * 1024
    assert data + zeroed < 1400
    needed = tool("arm-none-eabi-nm", "-u", out / "sensor-m0.o").stdout.split()[1::2]
    assert all(name.startswith(("hal_", "mem", "strlen", "__aeabi_l")) for name in needed)
    assert "hal_read_comparator" in needed
