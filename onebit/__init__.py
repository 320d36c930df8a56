"""Closed-loop one-bit acquisition: rebuild a signal from comparator decisions alone.

Names load on first use, so that the command line starts quickly and the sensor stays light.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from acquisition.sensor.front_end import FrontEnd
from protocol.errors import OnebitError

if TYPE_CHECKING:
    from acquisition.replay.differences import Difference as Difference
    from acquisition.searches.running import OwnSearch as OwnSearch
    from acquisition.sensor.hardware import Hardware as Hardware
    from onebit.acquiring import acquire as acquire
    from onebit.calibrations.calibrating import calibrate as calibrate
    from onebit.calibrations.calibration import Calibration as Calibration
    from onebit.captures.importing import import_capture as import_capture
    from onebit.decoding import decode as decode
    from onebit.export.exporting import export_vectors as export_vectors
    from onebit.inspecting import inspect as inspect
    from onebit.live.replaying import ReplayedStage as ReplayedStage
    from onebit.live.replaying import ReplayResult as ReplayResult
    from onebit.live.replaying import replay as replay
    from onebit.live.replaying import replay_stages as replay_stages
    from onebit.live.sensing import SensorSummary as SensorSummary
    from onebit.live.sensing import sense as sense
    from onebit.live.serving import RunningController as RunningController
    from onebit.live.serving import serve as serve
    from onebit.log_blocks import LoggedBlock as LoggedBlock
    from onebit.log_blocks import read_log as read_log
    from onebit.matrices import measurement_matrix as measurement_matrix
    from onebit.report.writing import write_report as write_report
    from onebit.result import Result as Result
    from onebit.signals import Signal as Signal
    from onebit.signals import read_signal as read_signal
    from onebit.sine import SineFigures as SineFigures
    from onebit.sine import sine_figures as sine_figures
    from onebit.solving import solve_ssr as solve_ssr
    from onebit.studies.comparing import Comparison as Comparison
    from onebit.studies.comparing import Contender as Contender
    from onebit.studies.comparing import compare as compare
    from onebit.studies.findings import SweepResult as SweepResult
    from onebit.studies.sweeping import sweep as sweep

__version__ = "0.4.0"

_HOMES = {
    "Hardware": "acquisition.sensor.hardware",
    "OwnSearch": "acquisition.searches.running",
    "compare": "onebit.studies.comparing",
    "Comparison": "onebit.studies.comparing",
    "Contender": "onebit.studies.comparing",
    "Difference": "acquisition.replay.differences",
    "LoggedBlock": "onebit.log_blocks",
    "ReplayResult": "onebit.live.replaying",
    "ReplayedStage": "onebit.live.replaying",
    "Result": "onebit.result",
    "RunningController": "onebit.live.serving",
    "SensorSummary": "onebit.live.sensing",
    "Signal": "onebit.signals",
    "SineFigures": "onebit.sine",
    "SweepResult": "onebit.studies.findings",
    "acquire": "onebit.acquiring",
    "calibrate": "onebit.calibrations.calibrating",
    "Calibration": "onebit.calibrations.calibration",
    "decode": "onebit.decoding",
    "import_capture": "onebit.captures.importing",
    "export_vectors": "onebit.export.exporting",
    "inspect": "onebit.inspecting",
    "measurement_matrix": "onebit.matrices",
    "read_log": "onebit.log_blocks",
    "read_signal": "onebit.signals",
    "replay": "onebit.live.replaying",
    "replay_stages": "onebit.live.replaying",
    "sense": "onebit.live.sensing",
    "serve": "onebit.live.serving",
    "sine_figures": "onebit.sine",
    "solve_ssr": "onebit.solving",
    "sweep": "onebit.studies.sweeping",
    "write_report": "onebit.report.writing",
}
__all__ = ["FrontEnd", "OnebitError"]
__all__ += _HOMES

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'onebit' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
