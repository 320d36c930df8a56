"""How long work reports to its caller, and is told to finish. The library itself never prints."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

Notify = Callable[[str], None]  # takes one line for the user
Progress = Callable[[float, float | None, str], None]  # work done, work in all if known, a word

_finishers: list[Callable[[], bool]] = []


def ignore(*news: object) -> None:
    """Report to nobody."""


def forward_logging(notify: Notify) -> None:
    """Pass on what the logger "onebit" says, which is news of the compiled kernels."""

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            notify(record.getMessage())

    logger = logging.getLogger("onebit")
    logger.setLevel(logging.INFO)
    logger.addHandler(Forward())


def harmless(notify: Notify) -> Notify:
    """The same, but a closed or broken stream behind it stops no work."""

    def say(text: str) -> None:
        with suppress(OSError):
            notify(text)

    return say


@contextmanager
def finishing_on_signal(finish: Callable[[], bool]) -> Iterator[None]:
    """Meanwhile, a command's first signal calls `finish`, which says if there is work to keep."""
    _finishers.append(finish)
    try:
        yield
    finally:
        _finishers.clear()


def finish_early() -> bool:
    """Bring open-ended work to an orderly end. False if there is none, or it was asked before."""
    return bool(_finishers) and _finishers.pop()()
