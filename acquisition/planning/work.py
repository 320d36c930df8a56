"""What the controller's state machine needs of any kind of converter."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from acquisition.estimation.outcome import Outcome
from acquisition.planning.phases import LogState, Phase, Transitions
from protocol.messages import Reply, Request, Welcome
from protocol.records import Record


class Work(ABC):
    """An acquisition's progress. It changes only by `apply`, so a log restores it exactly."""

    def __init__(self, transitions: Transitions) -> None:
        self.transitions = transitions
        self.log_state = LogState.BETWEEN_BATCHES
        self.frames = self.length = self.samples = self.decisions = 0  # logged so far
        self.signal_ended = False

    @property
    def predicted_rms(self) -> float | None:
        """The predicted error per sample in the batch under way, if there is one."""
        return None

    @property
    def estimated_frames(self) -> int:
        """How many of the logged frames have had their outcomes."""
        return self.frames

    def finish(self) -> Iterator[Outcome]:
        """At the log's end: the outcomes that waited for later decisions."""
        return iter(())

    def welcome(self, plain: Welcome) -> Welcome:
        """With whatever else the sensor must know."""
        return plain

    @abstractmethod
    def request(self, phase: Phase) -> Request:
        """What to ask in a phase between the welcome and the end."""

    @abstractmethod
    def records_of(self, reply: Reply, phase: Phase) -> Iterator[Record]:
        """What to log for a reply. Each record is applied before the next is asked for."""

    @abstractmethod
    def apply(self, record: Record) -> Iterator[Outcome]:
        """Act on a record that is in the log."""
