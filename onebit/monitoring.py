"""How long work reports to its caller. The library itself never prints."""

from collections.abc import Callable

Notify = Callable[[str], None]  # takes one line for the user
Progress = Callable[[float, float | None, str], None]  # work done, work in all if known, a word


def ignore(*news: object) -> None:
    """Report to nobody."""
