"""The controller's side of the conversation, as a table.

The controller has one request outstanding, and its phase says which. The reply is logged first.
The next phase then follows from the phase, the kind of reply, and where the log now stands. A
hello, in any phase, starts again from WELCOME, since either end may have restarted.
"""

from enum import Enum, auto

from protocol.messages import Ack, Converted, Decisions, Held, Lost, Reply


class Phase(Enum):
    """What the controller is asking of the sensor."""

    WELCOME = auto()
    HOLD = auto()  # the next batch
    HOLD_AGAIN = auto()  # the unfinished batch, after a restart
    COMPARE = auto()
    RELEASE = auto()
    CONVERT = auto()  # run the search on the next frames
    END = auto()
    DONE = auto()  # nothing: the sensor knows that the log is complete


class LogState(Enum):
    """Where the log stands."""

    BETWEEN_BATCHES = 0
    IN_BATCH = 1
    COMPLETE = 2


Transitions = dict[tuple[Phase, type[Reply]], tuple[Phase | None, ...]]
_P = Phase
# fmt: off
PROJECTIONS: Transitions = {
    # phase         reply        BETWEEN_BATCHES  IN_BATCH       COMPLETE
    (_P.WELCOME,    Ack):       (_P.HOLD,         _P.HOLD_AGAIN, _P.END),
    (_P.HOLD,       Held):      (_P.RELEASE,      _P.COMPARE,    _P.RELEASE),
    (_P.HOLD_AGAIN, Held):      (None,            _P.COMPARE,    None),
    (_P.HOLD_AGAIN, Lost):      (_P.HOLD,         None,          _P.END),
    (_P.COMPARE,    Decisions): (_P.RELEASE,      _P.COMPARE,    _P.RELEASE),
    (_P.COMPARE,    Lost):      (None,            _P.HOLD_AGAIN, None),
    (_P.RELEASE,    Ack):       (_P.HOLD,         None,          _P.END),
    (_P.END,        Ack):       (None,            None,          _P.DONE),
}
SEARCH: Transitions = {
    (_P.WELCOME,    Ack):       (_P.CONVERT,      None,          _P.END),
    (_P.CONVERT,    Converted): (_P.CONVERT,      None,          _P.END),
    (_P.END,        Ack):       (None,            None,          _P.DONE),
}
# fmt: on
