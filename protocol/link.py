"""Stop and wait, without I/O: each request is acted on once, however the wire misbehaves.

Only the controller retransmits. A reply counts only if it echoes the outstanding request, and a
repeated request gets the stored reply, so a noisy comparator is never asked twice.
"""

from collections.abc import Callable
from dataclasses import replace

from protocol import codec
from protocol.messages import Hello, Message, Reply, Request, Welcome

FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 1.0, 8.0


class Requester:
    """The controller's end."""

    def __init__(self, session: int) -> None:
        self.session, self._seq = session, 0
        self._wait = self._deadline = 0.0
        self.outstanding: bytes | None = None
        self.retries = 0

    def send(self, request: Request, now: float) -> bytes:
        """Number a new request. Any earlier one is abandoned."""
        self._seq += 1
        self.outstanding = codec.encode(replace(request, session=self.session, seq=self._seq))
        self._wait = FIRST_RETRY_SECONDS
        self._deadline = now + self._wait
        return self.outstanding

    def accept(self, reply: Reply) -> bool:
        """Whether this is the first answer to the outstanding request."""
        if self.outstanding is None:
            return False
        expected = (self.session, self._seq, codec.crc_of(self.outstanding))
        if (reply.session, reply.seq, reply.crc) != expected:
            return False
        self.outstanding = None
        return True

    def overdue(self, now: float) -> bytes | None:
        """The request again, if its answer is late."""
        if self.outstanding is None or now < self._deadline:
            return None
        self.retries += 1
        self._wait = min(2 * self._wait, LONGEST_RETRY_SECONDS)
        self._deadline = now + self._wait
        return self.outstanding


class Responder:
    """The sensor's end."""

    def __init__(self, hello: Hello, answer: Callable[[Request], Reply]) -> None:
        self._hello, self._answer = hello, answer
        self._last: tuple[int, int, int] | None = None  # session, sequence number, CRC
        self._reply = b""

    @property
    def hello(self) -> bytes:
        """What to send to a controller that may not know this sensor."""
        return codec.encode(replace(self._hello, session=self._last[0] if self._last else None))

    def respond(self, request: Request, crc: int) -> bytes | None:
        """What to send back: nothing to a stale request, and a hello to a stranger's."""
        if self._last == (request.session, request.seq, crc):
            return self._reply
        if self._last is not None and request.session == self._last[0]:
            if request.seq <= self._last[1]:
                return None
        elif not isinstance(request, Welcome):
            return self.hello
        reply: Message = replace(
            self._answer(request), session=request.session, seq=request.seq, crc=crc
        )
        self._last, self._reply = (request.session, request.seq, crc), codec.encode(reply)
        return self._reply
