"""The whole loop in one process: the two state machines, joined directly."""

from collections.abc import Iterator

from acquisition.controller.machine import Controller
from acquisition.estimation.outcome import Outcome
from acquisition.sensor.machine import Sensor
from protocol.records import Record


def run_loop(sensor: Sensor, controller: Controller) -> Iterator[Record | Outcome]:
    """Everything that the controller gives out, until the acquisition is over."""
    controller.greet(sensor.hello)
    while not controller.done:
        yield from controller.accept(sensor.answer(controller.request()))
