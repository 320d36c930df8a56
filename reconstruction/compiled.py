"""Compilation with Numba.

Kernels release the GIL, so plain threads spread them over the cores and share one copy of A.

Numba renews a kernel's cached code only when the kernel's own file changes. So after a change
to a kernel or a constant that another file's kernels use, run `make clean`.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from reconstruction.arrays import Vector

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
    compiled: Any = numba.njit(**options)(function)
    try:
        compiled._cache = _SafeCache(function)
    except (RuntimeError, OSError):
        _say_once(logging.WARNING, _NOT_KEPT.format("no folder is writable"))
    return cast(Callable[P, R], compiled)


_NOT_KEPT = (
    "warning: compiled kernels cannot be kept ({}), so each run compiles them again: "
    "set NUMBA_CACHE_DIR to a folder with room"
)


@cache
def _say_once(level: int, text: str) -> None:
    _LOG.log(level, text)


class _SafeCache(FunctionCache):  # type: ignore[misc]
    """Numba lets errors from its cache through. A damaged or full one must only cost time."""

    def load_overload(self, signature: object, context: object) -> object:
        try:
            loaded = super().load_overload(signature, context)
        except Exception:
            loaded = None
            with suppress(OSError):
                self.flush()  # start a new index, or saving would fail on this one too
        if loaded is None:
            _say_once(
                logging.INFO, "compiling kernels for this machine, which takes up to a minute"
            )
        return loaded

    def save_overload(self, signature: object, data: object) -> None:
        try:
            super().save_overload(signature, data)
        except Exception as error:
            _say_once(logging.WARNING, _NOT_KEPT.format(getattr(error, "strerror", None) or error))


@inlined
def dot(a: Vector, b: Vector) -> float:
    """a·b, which for short vectors is faster than BLAS."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total
