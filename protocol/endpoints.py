"""Where the two ends meet, as users write it."""

import ipaddress
import re

from protocol.errors import OnebitError

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"


def normalise(endpoint: str | int, *, binding: bool) -> str:
    """A full endpoint from `tcp://HOST:PORT`, `ipc://PATH`, `HOST:PORT`, or a port on loopback."""
    endpoint = str(endpoint)
    if re.fullmatch(r"ipc://.+", endpoint):
        return endpoint
    found = re.fullmatch(r"(?:tcp://)?(?:(\[[^\]]+\]|[^:/\s]*):)?(\d{1,5}|\*)", endpoint)
    host, port = (found[1] or "127.0.0.1", found[2]) if found else ("", "")
    anywhere = "*" in (host, port) or port.strip("0") == ""
    if not found or (port != "*" and int(port) > 65535) or (anywhere and not binding):
        raise OnebitError(f"{endpoint!r} is no endpoint: write it like {DEFAULT_ENDPOINT}")
    return f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{port}"


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach a bound endpoint."""
    if endpoint.startswith("ipc://"):
        return True
    return ipaddress.ip_address(
        endpoint.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    ).is_loopback
