"""Bytes to text: the one place that finds the encoding of a user's file."""

from protocol.errors import OnebitError

# Latin-1 stands for cp1252 too. Its control characters make UTF-8 that is misread easy to tell.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "latin_1"]
_MOST_MESS = 1.0  # a table has far more digits and symbols than the prose that the default suits


class NotTextError(OnebitError):
    """The bytes are of no text."""


def encoding_of(data: bytes) -> str:
    """Of bytes that end with a whole character."""
    from charset_normalizer import from_bytes

    if (best := from_bytes(data, cp_isolation=_ENCODINGS, threshold=_MOST_MESS).best()) is None:
        raise NotTextError("it is not text")
    return best.encoding


def decoded(data: bytes) -> str:
    """Without a byte order mark."""
    return data.decode(encoding_of(data)).removeprefix("\ufeff")
