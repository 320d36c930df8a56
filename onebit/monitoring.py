"""How long work reports to its caller. The library itself never prints."""

import logging
from collections.abc import Callable

Notify = Callable[[str], None]  # takes one line for the user
Progress = Callable[[float, float | None, str], None]  # work done, work in all if known, a word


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
