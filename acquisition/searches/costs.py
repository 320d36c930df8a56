"""What a search costs in time: its decisions, and the instructions that choose them."""

from protocol.declaration import Datasheet, Declaration
from protocol.errors import OnebitError
from protocol.search_settings import SearchSettings

# Of the C library on an emulated Cortex-M4: for each sample, and for each decision.
INSTRUCTIONS = {"sar": (40, 30), "lsb-first": (60, 45), "predictive": (250, 47)}
PER_ORDER = 51  # for each sample, and each stage of the predictor


def instructions(search: SearchSettings) -> tuple[int, int]:
    """For each sample, and for each decision. Those of a user's own search are not known."""
    per_sample, per_decision = INSTRUCTIONS.get(search.name, (0, 0))
    return per_sample + PER_ORDER * search.order, per_decision


def seconds(datasheet: Datasheet, search: SearchSettings) -> tuple[float, float]:
    """The same in seconds, with the decision itself. What has no clock takes no time."""
    cycle, decision = (1 / x if x else 0.0 for x in (datasheet.cpu_clock, datasheet.decision_rate))
    per_sample, per_decision = instructions(search)
    return per_sample * cycle, per_decision * cycle + decision


def spacing(sensor: Declaration, search: SearchSettings) -> float:
    """The sample periods from one decision to the next."""
    if not (sensor.rate and sensor.datasheet.decision_rate):
        raise OnebitError(
            "with no sample-and-hold, a search needs `decision_rate` and the signal's `rate`"
        )
    return sensor.rate * seconds(sensor.datasheet, search)[1]
