"""A controller on an unreliable link, still without I/O: messages in, bytes and records out."""

from collections.abc import Callable, Iterator

from acquisition.controller.machine import Controller
from acquisition.estimation.outcome import Outcome
from protocol.link import Requester
from protocol.messages import Hello, Pong, Reply
from protocol.records import Record


class Session:
    """A hello from outside the session, after a restart of either end, starts it again."""

    def __init__(self, controller: Controller, identifier: int, clock: Callable[[], float]) -> None:
        self.controller = controller
        self.link = Requester(identifier)
        self._clock = clock
        self._welcoming = False

    def receive(
        self, message: Hello | Reply | Pong, reconnected: bool = False
    ) -> Iterator[Record | Outcome | bytes]:
        """What to log, what is finished and what to send, in the order in which to do it."""
        link, now = self.link, self._clock()
        if isinstance(message, Pong):
            yield from filter(None, [link.hear(message, now)])
            return
        if isinstance(message, Hello):
            in_step = self._welcoming or message.session == link.session
            if in_step and link.outstanding:  # it crossed the hello, or was lost
                yield from filter(None, [link.resend(now) if reconnected else link.check(now)])
                return
            self.controller.greet(message)
        elif link.accept(message, now):
            yield from self.controller.accept(message)
        else:
            return
        self._welcoming = isinstance(message, Hello)
        if not self.controller.done:
            request = self.controller.request()
            yield self.link.send(request, self._clock())

    def overdue(self) -> bytes | None:
        """What to send if the reply is late."""
        return self.link.overdue(self._clock())
