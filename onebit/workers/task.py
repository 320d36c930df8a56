"""What every kind of worker agrees on: how work is packed, and how a task is run."""

import io
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from types import FunctionType, ModuleType
from typing import Any, Protocol, TypeVar

import cloudpickle

import onebit
from acquisition.fingerprint import PACKAGES, is_users
from protocol.errors import OnebitError
from reconstruction.kernel_cache import source_digest

Common = TypeVar("Common")
Item = TypeVar("Item")
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Died:
    """Stands for the answer to a task that took down every worker that tried it."""

    reason: str = "each worker that tried it died, perhaps for lack of memory"


class Workers(Protocol):
    """Somewhere to run tasks, each on one thread."""

    def map(
        self,
        function: Callable[[Common, Item], Answer],
        common: Common,
        items: Iterable[tuple[int, Item]],
    ) -> Iterator[tuple[int, Answer | Died]]:
        """`function(common, item)` for each numbered item: once each, in the order they finish.

        Items are drawn only a little ahead of the workers. An exception ends the whole.
        """


def pack(function: Callable[[Common, Item], Answer], common: Common) -> bytes:
    """What all tasks share. A user's own code goes with it, since no shared disk is assumed."""
    buffer = io.BytesIO()
    pickler = _Pickler(buffer)
    try:
        pickler.dump((function, common))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise OnebitError(f"your own method or front end cannot go to a worker: {error}") from None
    finally:
        for module in pickler.by_value:
            cloudpickle.unregister_pickle_by_value(module)
    return buffer.getvalue()


def perform(packed: bytes, item: object) -> Any:
    """Run one task, on a worker."""
    from reconstruction.parallel import one_thread

    function, common = _unpacked(packed)
    with one_thread():
        return function(common, item)


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Any:
    try:
        return pickle.loads(packed)
    except ImportError as error:
        raise OnebitError(f"a worker lacks what your own code imports: {error}") from None


@cache
def version() -> str:
    """Such as 0.2.0+1a2b3c4d, which ends in a digest of the source."""
    return f"{onebit.__version__}+{source_digest(*PACKAGES)[:8]}"


def build() -> str:
    """What all workers must share, since another build may give other results."""
    return f"onebit {version()} on Python {sys.version_info.major}.{sys.version_info.minor}"


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles by value whatever comes from a module that is not installed."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.by_value: set[ModuleType] = set()

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, type | FunctionType):
            module = sys.modules.get(value.__module__)
            if module and is_users(module):
                cloudpickle.register_pickle_by_value(module)
                self.by_value.add(module)
        return super().reducer_override(value)
