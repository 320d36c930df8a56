"""What a search costs in time: its decisions, and the instructions that choose them."""

import math

from protocol.declaration import Datasheet, Declaration
from protocol.errors import OnebitError
from protocol.search_settings import SearchSettings

# Of the C library on an emulated Cortex-M4: for each sample, and for each decision. A test holds
# them to QEMU's count. A tight deadline adds about 10 to a decision, so these lie between the two.
INSTRUCTIONS = {
    "sar": (105, 30),
    "lsb-first": (105, 45),
    "predictive": (255, 48),
    "tracking": (42, 73),
}
PER_ORDER = 51  # for each sample, and each stage of the predictor
PACING = 165  # for each sample whose step follows a budget
REFINING = 42  # for each decision instead, when most of them refine


def instructions(search: SearchSettings) -> tuple[int, int]:
    """For each sample, and for each decision. They are 0 for a search that was never counted."""
    per_sample, per_decision = INSTRUCTIONS.get(search.name, (0, 0))
    per_sample += PER_ORDER * search.order + PACING * bool(search.rate)
    return per_sample, REFINING if search.noise else per_decision


def seconds(datasheet: Datasheet, search: SearchSettings) -> tuple[float, float]:
    """The same in seconds, with the decision itself. What has no clock takes no time."""
    cycle, decision = (1 / x if x else 0.0 for x in (datasheet.cpu_clock, datasheet.decision_rate))
    per_sample, per_decision = instructions(search)
    return per_sample * cycle, per_decision * cycle + decision


def room(sensor: Declaration, search: SearchSettings) -> float:
    """How many decisions fit in a sample period. With no clock, any number do."""
    per_sample, per_decision = seconds(sensor.datasheet, search)
    if not (sensor.rate and per_decision):
        return math.inf
    return ((1 / sensor.rate - per_sample) / per_decision + 1e-9) // 1


def too_slow(sensor: Declaration, search: SearchSettings, needed: float, key: str) -> OnebitError:
    """The error for more decisions than that. `key` is the option that asks for them."""
    per_sample, per_decision = seconds(sensor.datasheet, search)
    return OnebitError(
        f"the decisions cannot keep up with {sensor.rate:,.6g} samples per second: with {needed} "
        f"for each, {search.name} allows {1 / (per_sample + needed * per_decision):,.0f}. "
        f"Lower `{key}`, or use faster parts"
    )


def spacing(sensor: Declaration, search: SearchSettings) -> float:
    """The sample periods from one decision to the next."""
    if search.ticks:
        return 1 / search.ticks
    if not (sensor.rate and sensor.datasheet.decision_rate):
        lacking = "the signal's `rate`" if sensor.datasheet.decision_rate else "`decision_rate`"
        raise OnebitError(f"with no sample-and-hold, a search needs {lacking}")
    return sensor.rate * seconds(sensor.datasheet, search)[1]
