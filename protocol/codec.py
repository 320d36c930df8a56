"""A message on the wire: a msgpack map, then its CRC-32."""

import zlib
from typing import cast

from protocol import limits, messages, schema
from protocol.errors import FormatError
from protocol.messages import Message

TYPES: dict[str, type] = {
    cls.__name__.lower(): cls
    for cls in (
        *(messages.Hello, messages.Busy, messages.Error, messages.Ping, messages.Pong),
        *(messages.Welcome, messages.Hold, messages.Compare, messages.Release, messages.End),
        *(messages.Ack, messages.Held, messages.Lost, messages.Decisions),
        *(messages.Convert, messages.Converted),
    )
}


class GarbledError(FormatError):
    """The bytes fail their CRC: line noise, or a peer that speaks something else."""


def encode(message: Message) -> bytes:
    """The bytes of one message."""
    body = schema.pack(type(message).__name__.lower(), message)
    return body + zlib.crc32(body).to_bytes(4, "little")


def crc_of(data: bytes) -> int:
    """The CRC that an encoded message carries."""
    return int.from_bytes(data[-4:], "little")


def decode(data: bytes) -> Message:
    """One message, checked."""
    limits.check("the message's size in bytes", len(data), 0, limits.MESSAGE_BYTES)
    body = memoryview(data)[:-4]
    if len(data) < 5 or zlib.crc32(body) != crc_of(data):
        raise GarbledError("the message fails its CRC; is the other end a onebit program?")
    fields = schema.unpack(body)
    kind = fields["type"]
    if kind not in TYPES:
        raise FormatError(f"unknown message type {kind!r:.60}")
    if kind == "hello":  # before the rest, which another version may lay out differently
        _check_versions(fields.get("versions"))
    return cast(Message, schema.build(TYPES[kind], fields, kind))


def _check_versions(offered: object) -> None:
    if not isinstance(offered, list) or not any(v in messages.VERSIONS for v in offered):
        raise FormatError(
            f"the sensor speaks protocol version {offered!r:.60} and the controller speaks "
            f"{list(messages.VERSIONS)}: upgrade the older one"
        )
