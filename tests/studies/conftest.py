from pathlib import Path

import numpy as np
import pytest

from tests.support import wave

PARTS = r"""
import os, time
import numpy as np

class Ideal:
    def compare(self, projections, thresholds):
        return np.where(projections >= thresholds, 1, -1)

class Slow(Ideal):
    def compare(self, projections, thresholds):
        time.sleep(0.002)
        return super().compare(projections, thresholds)

class Broken:
    def compare(self, projections, thresholds):
        print("noise on standard output")
        raise ValueError("the latch\nis stuck")

class Fatal:
    def compare(self, projections, thresholds):
        if not os.path.exists("forked"):
            open("forked", "w").close()
            if os.fork() == 0:  # a helper, which keeps the worker's socket open
                time.sleep(200)
                os._exit(0)
        os.kill(os.getpid(), 9)

class FatalOnce(Ideal):
    def compare(self, projections, thresholds):
        try:
            open({marker!r}, "x").close()
        except FileExistsError:
            return super().compare(projections, thresholds)
        os.kill(os.getpid(), 9)
"""


@pytest.fixture(autouse=True)
def users_files(in_scratch_folder):
    """A short signal, and front ends of a user's own, which only this folder has."""
    np.save("wave.npy", wave(64))
    Path("parts.py").write_text(PARTS.format(marker=str(Path("died").resolve())))
