"""Where compiled kernels are kept.

Numba renews a kernel's cached code only when the kernel's own file changes, not when a kernel or a
constant that it uses does. So each state of the source gets a folder of its own.
"""

import hashlib
import os
import shutil
import tempfile
from importlib.util import find_spec
from pathlib import Path

import platformdirs

_PACKAGES = ("acquisition", "reconstruction", "protocol")  # all that a kernel can use
_FOLDERS_KEPT = 8
_PROBE_BYTES = 2**21  # more than any kernel takes


def source_digest(*packages: str) -> str:
    """The SHA-256 of these packages' source."""
    digest = hashlib.sha256()
    for spec in map(find_spec, packages):
        for path in sorted(Path(spec.origin).parent.rglob("*.py")) if spec and spec.origin else ():
            digest.update(path.read_bytes())
    return digest.hexdigest()


def cache_folder() -> Path:
    """The folder for this source, with room in it and no damaged file. May raise `OSError`."""
    base = Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("onebit"))
    folder = base / f"onebit-{source_digest(*_PACKAGES)[:16]}"
    if not folder.exists():
        for old in sorted(base.glob("onebit-" + "?" * 16), key=os.path.getmtime)[:-_FOLDERS_KEPT]:
            shutil.rmtree(old, ignore_errors=True)
        folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as probe:  # Numba would fail in mid-solve instead
        probe.write(bytes(_PROBE_BYTES))
    for file in folder.glob("*/*.nb[ic]"):
        if not file.read_bytes().endswith(b"."):  # as a pickle does, unless the power was cut
            file.unlink(missing_ok=True)
    return folder
