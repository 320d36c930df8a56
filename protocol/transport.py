"""ZeroMQ: the controller binds a ROUTER, and each sensor connects a DEALER.

Neither end ever blocks on a send. What cannot go now is dropped, and the link sends it again.
"""

import errno
import os
import re
import socket
from collections.abc import Iterator
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from protocol import limits
from protocol.errors import OnebitError

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"
_QUEUED_MESSAGES = 4  # stop and wait needs one; the mark counts messages, whatever their size
_LINGER_MS = 500


def normalise(endpoint: str, *, binding: bool) -> str:
    """A full endpoint from `tcp://HOST:PORT`, `ipc://PATH`, `HOST:PORT`, or a port on loopback."""
    if re.fullmatch(r"ipc://.+", endpoint):
        return endpoint
    found = re.fullmatch(r"(?:tcp://)?(?:(\[[^\]]+\]|[^:/\s]*):)?(\d{1,5}|\*)", endpoint)
    host, port = (found[1] or "127.0.0.1", found[2]) if found else ("", "")
    anywhere = "*" in (host, port) or port.strip("0") == ""
    if not found or (port != "*" and int(port) > 65535) or (anywhere and not binding):
        raise OnebitError(f"{endpoint!r} is no endpoint: write it like {DEFAULT_ENDPOINT}")
    return f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{port}"


class _End:
    """A socket in a context of its own, with a monitor of its connections."""

    def __init__(self, kind: int, endpoint: str) -> None:
        self.endpoint = endpoint
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = self._context.socket(kind)
        self._socket.setsockopt(zmq.MAXMSGSIZE, limits.MESSAGE_BYTES)
        self._socket.setsockopt(zmq.IPV6, "[" in endpoint)
        self._socket.set_hwm(_QUEUED_MESSAGES)
        self._monitor = self._socket.get_monitor_socket(self._EVENTS)
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)

    _EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED

    def _waiting(self) -> list[bytes] | None:
        try:
            return self._socket.recv_multipart(zmq.NOBLOCK)
        except zmq.Again:
            return None

    def close(self) -> None:
        """Give the last message a moment to leave."""
        self._socket.disable_monitor()
        self._context.destroy(linger=_LINGER_MS)


class Listener(_End):
    """The controller's end. Only `wake` may be called from another thread."""

    def __init__(self, endpoint: str) -> None:
        super().__init__(zmq.ROUTER, normalise(endpoint, binding=True))
        self._socket.setsockopt(zmq.ROUTER_MANDATORY, 1)
        self._socket.setsockopt(zmq.ROUTER_HANDOVER, 1)
        self._bell, self._clapper = socket.socketpair()
        self._clapper.setblocking(False)
        self._poller.register(self._bell.fileno(), zmq.POLLIN)
        try:
            _refuse_live_ipc(self.endpoint)
            self._socket.bind(self.endpoint)
        except zmq.ZMQError as error:
            self.close()
            hint = ": is a controller running there already?" * (error.errno == errno.EADDRINUSE)
            raise OnebitError(
                f"cannot bind {self.endpoint}: {zmq.strerror(error.errno or 0)}{hint}"
            ) from None
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def receive(self, timeout: float) -> Iterator[tuple[bytes, bytes]]:
        """The (peer, message) pairs that arrive before the timeout or a call of `wake`."""
        ready = dict(self._poller.poll(round(timeout * 1000)))
        if self._bell.fileno() in ready:
            self._bell.recv(4096)
        if self._monitor in ready:
            recv_monitor_message(self._monitor)
        for _ in range(limits.SENSORS if self._socket in ready else 0):
            if (parts := self._waiting()) is None:
                break
            yield parts[0], parts[1] if len(parts) == 2 else b""

    def send(self, peer: bytes, message: bytes) -> bool:
        """False if the peer's connection is gone."""
        try:
            self._socket.send_multipart([peer, message], zmq.NOBLOCK)
        except zmq.ZMQError as error:
            return bool(error.errno == errno.EAGAIN)
        return True

    def wake(self) -> None:
        """End the wait in `receive`."""
        with suppress(OSError):
            self._clapper.send(b"!")

    def close(self) -> None:
        """Unbind."""
        super().close()
        self._bell.close()
        self._clapper.close()


def _refuse_live_ipc(endpoint: str) -> None:
    """ZeroMQ would take over a Unix socket that is in use, or delete a file of that name."""
    path = endpoint.removeprefix("ipc://")
    if path != endpoint and os.path.exists(path):
        with socket.socket(socket.AF_UNIX) as probe:
            if os.path.isfile(path) or probe.connect_ex(path) == 0:
                raise zmq.ZMQError(errno.EADDRINUSE)


class Connection(_End):
    """A sensor's end. ZeroMQ reconnects by itself."""

    def __init__(self, endpoint: str) -> None:
        super().__init__(zmq.DEALER, normalise(endpoint, binding=False))
        self._socket.setsockopt(zmq.IMMEDIATE, 1)  # queue nothing for a controller that is away
        self.connected = False
        self.connections = 0  # how many have been made, so that a new one shows
        try:
            self._socket.connect(self.endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise OnebitError(
                f"cannot connect to {self.endpoint}: {zmq.strerror(error.errno or 0)}"
            ) from None

    def receive(self, timeout: float) -> bytes | None:
        """The next message, or None after the timeout or a change in the connection."""
        ready = dict(self._poller.poll(round(timeout * 1000)))
        if self._monitor in ready:
            event = recv_monitor_message(self._monitor)["event"]
            self.connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            self.connections += self.connected
        parts = self._waiting() if self._socket in ready else None
        return parts[-1] if parts else None

    def send(self, message: bytes) -> None:
        """Send, if there is a connection."""
        with suppress(zmq.Again):
            self._socket.send(message, zmq.NOBLOCK)
