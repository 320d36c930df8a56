"""Text from outside, made safe to show."""

import unicodedata


def printable(text: str) -> str:
    """Text from a file or a peer, with its control characters spelt out."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs", "Zl", "Zp") else c
        for c in text
    )
