"""Compilation with Numba.

Kernels release the GIL, so plain threads spread them over the cores and share one copy of A.
"""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core import event

from reconstruction.arrays import Vector
from reconstruction.kernel_cache import cache_folder

P = ParamSpec("P")
R = TypeVar("R")
_LOG = logging.getLogger("onebit")


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile on first use, and keep the machine code on disk if anywhere is writable."""
    return _compile(function, fastmath=False)


def small_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """A kernel that is copied into its callers, since a call would cost more than its work."""
    return _compile(function, fastmath=False, forceinline=True)


def outer_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """The same with sums reordered, so that they vectorise. Only Python may call it.

    A kernel that others call exists in several copies, and which one runs depends on what came
    from the cache. Reordered, they would round differently, and a restart would change decisions.
    """
    return _compile(function, fastmath={"reassoc", "contract", "arcp", "nsz"})


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """A part of a kernel. It is compiled within its caller, and follows its rule for sums."""
    return _compile(function, inline="always")


def _compile(function: Callable[P, R], **options: Any) -> Callable[P, R]:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _folder()
    try:  # Numba reads the folder now, so a user's own kernels are left where they were
        return cast(Callable[P, R], numba.njit(cache=bool(_folder()), **options)(function))
    finally:
        numba.config.CACHE_DIR = usual


@cache
def _folder() -> str:
    try:
        return str(cache_folder())
    except OSError as error:
        _LOG.warning(
            "warning: compiled kernels cannot be kept (%s), so each run compiles them again: "
            "set NUMBA_CACHE_DIR to a folder with room",
            error.strerror,
        )
        return ""


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says, once, why the first run is slow."""

    said = False

    def on_start(self, _: object) -> None:
        if not self.said:
            self.said = True
            _LOG.info("compiling kernels for this machine, which takes up to a minute")

    def on_end(self, _: object) -> None:
        pass


event.register("numba:compile", _Announcer())


@inlined
def dot(a: Vector, b: Vector) -> float:
    """a·b, which for short vectors is faster than BLAS."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total
