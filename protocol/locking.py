"""Keep a second writer away from a file. This, like the logs' reading, needs a POSIX system."""

from types import ModuleType

from protocol.errors import OnebitError


def require_posix() -> ModuleType:
    """The module `fcntl`, or an error that says what to do without it."""
    try:
        import fcntl
    except ImportError:
        raise OnebitError(
            "logs, sweeps and the live system need Linux or macOS, for their file locks: "
            "on Windows, run onebit under WSL or in its containers"
        ) from None
    return fcntl


def try_lock(descriptor: int) -> bool:
    """Lock a file until it is closed. False if another writer has it."""
    fcntl = require_posix()
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
