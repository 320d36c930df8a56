"""The C sensor as a real process on a pseudo-terminal, behind `onebit bridge`."""

import os
import pty
import random
import select
import subprocess
import threading
import tty
from contextlib import ExitStack, contextmanager

import numpy as np

import onebit
from tests.support import wait_for_line, wait_until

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


def launch(stack, c_sensor, port, samples, frame, more=None):
    np.savetxt("samples.txt", samples, "%d")
    settings = [frame, *(more or [int(samples.min()), int(samples.max()), BITS, 1, SHIFT])]
    process = subprocess.Popen(
        [c_sensor, port, "samples.txt", *map(str, settings)], stderr=subprocess.PIPE, text=True
    )
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


@contextmanager
def wired(c_sensor, start, samples, frame, endpoint, damage=0.0, more=None, restart_when=None):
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
        sensor = launch(stack, c_sensor, sensor_port, samples, frame, more)
        if restart_when:
            wait_until(restart_when)
            sensor.kill()
            assert sensor.wait() < 0
            sensor = launch(stack, c_sensor, sensor_port, samples, frame, more)
        yield bridge
        assert (sensor.communicate(timeout=60)[1], sensor.returncode) == ("", 0)
