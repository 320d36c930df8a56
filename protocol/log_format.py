"""The bytes of a log: a magic number and version, then `length | crc(length) | msgpack | crc`."""

import struct
import zlib
from dataclasses import dataclass
from typing import cast

from protocol import records, schema
from protocol.errors import LaterVersionError
from protocol.records import Record

MAGIC = b"\x89OBLOG\r\n"
VERSION = 1
PREAMBLE = MAGIC + struct.pack("<I", VERSION)
PREFIX = struct.Struct("<II")  # the length, and its own CRC, which tells damage from a torn tail
CRC = struct.Struct("<I")
FIRST_KEY = b"\xa4type"  # follows the map's marker in every record

_NAMES = {cls: name for name, cls in records.TYPES.items()}


def name_of(record: Record) -> str:
    """A record's `type`."""
    return _NAMES[type(record)]


def encode(record: Record) -> bytes:
    """One framed record."""
    body = schema.pack(name_of(record), record, terse=True)
    prefix = PREFIX.pack(len(body), zlib.crc32(CRC.pack(len(body))))
    return b"".join([prefix, body, CRC.pack(zlib.crc32(body))])


def decode(body: bytes | memoryview) -> Record | None:
    """The record in an intact body, or None for one of a later version that may be skipped."""
    fields = schema.unpack(body)
    kind = fields["type"]
    if kind in records.TYPES:
        return cast(Record, schema.build(records.TYPES[kind], fields, kind))
    if fields.get("skippable") is True:
        return None
    raise LaterVersionError(f"a record of type {kind!r:.60} needs a later version of onebit")


@dataclass(frozen=True)
class Damage:
    """Bytes that hold no record."""

    start: int
    stop: int
    cause: str = "its CRC fails"
