import shutil
import subprocess

import pytest

from tests.support import ROOT


@pytest.fixture(scope="session")
def tool():
    """Run a program, or skip the test and name it."""

    def run(*command, check=True, needs=()):
        for name in (command[0], *needs):
            if not shutil.which(name):
                pytest.skip(f"{name} is not installed")
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=200)
        assert done.returncode == 0 or not check, done.stdout + done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def c_sensor(tool, tmp_path_factory):
    """Built with AddressSanitizer and UndefinedBehaviorSanitizer."""
    out = tmp_path_factory.mktemp("firmware")
    flags = "CFLAGS=-g -fsanitize=address,undefined -fno-sanitize-recover=all"
    tool(
        "make",
        "-C",
        ROOT / "firmware",
        f"OUT={out}",
        flags,
        out / "sensor",
        out / "check_search",
        needs=["cc"],
    )
    return out / "sensor"
