from pathlib import Path

import numpy as np
import pytest

import onebit
from benchmarks.conventional import sar
from tests.support import cli_json

TIME = np.arange(8000)


@pytest.mark.parametrize("cycles", [379, 379.5, 41.37, 3561.21])
@pytest.mark.parametrize("bits", [8, 14])
def test_an_ideal_quantiser_has_its_textbook_figures(bits, cycles):
    record = sar(np.sin(2 * np.pi * cycles * TIME / 8000 + 1), (-1, 1), bits)
    figures = onebit.sine_figures(record, full_scale=2)
    assert figures.sndr_db == pytest.approx(6.02 * bits + 1.76, abs=0.25)
    assert figures.enob == pytest.approx(bits, abs=0.05)
    assert figures.frequency == pytest.approx(cycles / 8000, rel=1e-5)


@pytest.mark.parametrize("frequency", [0.05, 0.21337])
def test_known_distortion_is_measured_even_when_aliased(frequency):
    def tone(f, level):
        return level * np.cos(2 * np.pi * f * TIME + 1)

    record = (
        3
        + tone(frequency, 1)
        + tone(2 * frequency, 3e-4)
        + tone(3 * frequency, 4e-4)
        + tone(0.0777, 1e-3)
    )
    figures = onebit.sine_figures(record, full_scale=4)
    assert (figures.thd_db, figures.sfdr_db) == pytest.approx((20 * np.log10(5e-4), 60), abs=0.05)
    assert figures.sndr_db == pytest.approx(-10 * np.log10(1.25e-6), abs=0.05)
    assert figures.enob == pytest.approx((figures.sndr_db - 1.76) / 6.02 + 1, abs=0.01)


def test_the_command_draws_a_spectrum():
    parts = ("--front-end", "lmx331", "--dac-offset", 0)
    figures = cli_json("sine", "--method", "linear", *parts, "--plot", "out.png")
    assert 8 < figures["enob"] < 14
    assert Path("out.png").stat().st_size > 10_000


def test_a_drift_never_puts_the_sfdr_below_the_sndr():
    time = np.arange(4096)
    figures = onebit.sine_figures(np.sin(0.3 * time) + 0.01 * (time / 4096) ** 2, 2)
    assert figures.sndr_db <= figures.sfdr_db < figures.sndr_db + 3
