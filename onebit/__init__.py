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
    from onebit.bench.calibration.calibrating import calibrate as calibrate
    from onebit.bench.calibration.calibration import Calibration as Calibration
    from onebit.bench.captures.importing import import_capture as import_capture
    from onebit.bench.export.exporting import export_vectors as export_vectors
    from onebit.bench.replaying import ReplayedStage as ReplayedStage
    from onebit.bench.replaying import ReplayResult as ReplayResult
    from onebit.bench.replaying import replay as replay
    from onebit.bench.replaying import replay_stages as replay_stages
    from onebit.bench.sine.figures import SineFigures as SineFigures
    from onebit.bench.sine.figures import sine_figures as sine_figures
    from onebit.files.signals import Signal as Signal
    from onebit.files.signals import read_signal as read_signal
    from onebit.live.sensing import SensorSummary as SensorSummary
    from onebit.live.sensing import sense as sense
    from onebit.live.serving import RunningController as RunningController
    from onebit.live.serving import serve as serve
    from onebit.logs.decoding import decode as decode
    from onebit.logs.inspecting import inspect as inspect
    from onebit.logs.log_blocks import LoggedBlock as LoggedBlock
    from onebit.logs.log_blocks import read_log as read_log
    from onebit.loop.acquiring import acquire as acquire
    from onebit.loop.matrices import measurement_matrix as measurement_matrix
    from onebit.loop.solving import solve_ssr as solve_ssr
    from onebit.report.writing import write_report as write_report
    from onebit.results.result import Result as Result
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
    "LoggedBlock": "onebit.logs.log_blocks",
    "ReplayResult": "onebit.bench.replaying",
    "ReplayedStage": "onebit.bench.replaying",
    "Result": "onebit.results.result",
    "RunningController": "onebit.live.serving",
    "SensorSummary": "onebit.live.sensing",
    "Signal": "onebit.files.signals",
    "SineFigures": "onebit.bench.sine.figures",
    "SweepResult": "onebit.studies.findings",
    "acquire": "onebit.loop.acquiring",
    "calibrate": "onebit.bench.calibration.calibrating",
    "Calibration": "onebit.bench.calibration.calibration",
    "decode": "onebit.logs.decoding",
    "import_capture": "onebit.bench.captures.importing",
    "export_vectors": "onebit.bench.export.exporting",
    "inspect": "onebit.logs.inspecting",
    "measurement_matrix": "onebit.loop.matrices",
    "read_log": "onebit.logs.log_blocks",
    "read_signal": "onebit.files.signals",
    "replay": "onebit.bench.replaying",
    "replay_stages": "onebit.bench.replaying",
    "sense": "onebit.live.sensing",
    "serve": "onebit.live.serving",
    "sine_figures": "onebit.bench.sine.figures",
    "solve_ssr": "onebit.loop.solving",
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
