import multiprocessing.forkserver
import subprocess

import pytest
from hypothesis import HealthCheck, settings

from onebit.workers import ONE_BLAS_THREAD
from tests.support import ONEBIT, ROOT

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def fork_server():
    """Started from the project's root, where it can import `tests.forked`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(ROOT)
        for name, value in ONE_BLAS_THREAD.items():
            patch.setenv(name, value)
        multiprocessing.forkserver.ensure_running()


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def start():
    """Start onebit commands in the background. Whichever still run at the end are killed."""
    started = []

    def launch(*arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        started.append(subprocess.Popen([*ONEBIT, *map(str, arguments)], **options))
        return started[-1]

    yield launch
    for process in started:
        with process:
            process.kill()
