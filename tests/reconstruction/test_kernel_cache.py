"""The cache of compiled code is never fatal."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
from onebit.monitoring import forward_logging
from reconstruction.compiled import kernel
forward_logging(print)
print(kernel(lambda x: x + 1)(1))
"""


def run(**options):
    Path("script.py").exists() or Path("script.py").write_text(SCRIPT)
    environment = os.environ | {"NUMBA_CACHE_DIR": "cache"}
    command = [sys.executable, "script.py"]
    return subprocess.check_output(command, env=environment, text=True, **options).splitlines()


@pytest.mark.slow
def test_a_full_disk_or_an_emptied_cache_costs_only_time_and_is_said():
    said = run(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)))
    assert ["compiling" in said[0], "cannot be kept" in said[1], said[2]] == [True, True, "2"]
    run()
    for path in Path("cache").rglob("*.nb?"):
        path.write_bytes(b"")
    assert run() == [said[0], "2"]
    assert run() == ["2"]
