from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import onebit
from protocol import records
from tests.support import cli, free_endpoint, log_bytes, read_records, wave

SIGNAL = wave(40)


@pytest.fixture
def logged():
    np.save("in.npy", SIGNAL)
    onebit.acquire(SIGNAL, method="linear", frame=8, batch=2, stages=12, log="log")
    return read_records("log")


def alter(logged, field, change):
    """Frame 3, block 5, row 7."""
    index = next(
        i
        for i, r in enumerate(logged)
        if isinstance(r, records.Block) and (r.frame, r.block) == (2, 5)
    )
    values = getattr(logged[index], field).copy()
    values[1, 7] = change(values[1, 7])
    Path("log").write_bytes(
        log_bytes(
            [*logged[:index], replace(logged[index], **{field: values}), *logged[index + 1 :]]
        )
    )


@pytest.mark.parametrize(
    ("shift", "stages", "text"),
    [
        (1e-9, 12, "all 960"),
        (1e-4, 12, "frame 3, block 5, row 7 differs"),
        (0, 6, "frame 0, block 0, row 16 differs"),
    ],
)
def test_as_the_sensor(start, logged, shift, stages, text):
    alter(logged, "thresholds", lambda value: value + shift)
    endpoint = free_endpoint()
    start("controller", "--bind", endpoint, "--once", "--method", "linear", "--stages", stages)
    done = cli("replay", "log", "--connect", endpoint)
    assert done.returncode == ("differs" in text)
    assert text in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("sign", "seed", "text"),
    [(1, 0, "all 960"), (-1, 0, "frame 3, block 5, row 7 differs"), (1, 5, "seed is 5")],
)
def test_as_the_controller(start, logged, sign, seed, text):
    alter(logged, "decisions", lambda value: sign * value)
    endpoint = free_endpoint()
    sensor = start("sensor", "in.npy", "--connect", endpoint, "--frame", 8, "--seed", seed)
    done = cli("replay", "log", "--bind", endpoint)
    assert done.returncode == sensor.wait(timeout=20) == (text != "all 960")
    assert text in done.stdout + done.stderr


def test_stepping_shows_each_stage_up_to_the_final_estimate(logged):
    lines = cli("replay", "log", "--step", "--frames", "3:4").stdout.splitlines()
    assert len(lines) == 12 * 5
    assert lines[-5].startswith("frame 3, block 11")
    shown = np.array(lines[-2].split("[")[1].rstrip("]").split(), float)
    np.testing.assert_allclose(shown, onebit.decode("log").estimate[24:32], atol=1e-5)
