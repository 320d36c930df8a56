"""The public names that the lower packages define."""

from acquisition.replay.differences import Difference
from acquisition.searches.running import OwnSearch
from acquisition.sensor.front_end import FrontEnd
from acquisition.sensor.hardware import Hardware
from protocol.errors import OnebitError

__all__ = ["Difference", "FrontEnd", "Hardware", "OnebitError", "OwnSearch"]
