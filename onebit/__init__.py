"""Closed-loop one-bit acquisition: rebuild a signal from comparator decisions alone.

Names load on first use, so that the command line starts quickly and the sensor stays light.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from acquisition.sensor.front_end import FrontEnd
from protocol.errors import OnebitError

if TYPE_CHECKING:
    from onebit.acquiring import acquire
    from onebit.decoding import decode
    from onebit.log_blocks import LoggedBlock, read_log
    from onebit.result import Result
    from onebit.signals import Signal, read_signal
    from onebit.sine import SineFigures, sine_figures
    from onebit.solving import solve_ssr
    from onebit.studies.findings import SweepResult
    from onebit.studies.sweeping import sweep

__version__ = "0.2.0"
__all__ = [
    "FrontEnd",
    "LoggedBlock",
    "OnebitError",
    "Result",
    "Signal",
    "SineFigures",
    "SweepResult",
    "acquire",
    "decode",
    "read_log",
    "read_signal",
    "sine_figures",
    "solve_ssr",
    "sweep",
]

_HOMES = {
    "SineFigures": "sine",
    "sine_figures": "sine",
    "LoggedBlock": "log_blocks",
    "Result": "result",
    "Signal": "signals",
    "acquire": "acquiring",
    "decode": "decoding",
    "read_log": "log_blocks",
    "read_signal": "signals",
    "solve_ssr": "solving",
    "SweepResult": "studies.findings",
    "sweep": "studies.sweeping",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'onebit' has no attribute {name!r}")
        return getattr(import_module(f"onebit.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
