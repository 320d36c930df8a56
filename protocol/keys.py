"""CURVE keys, in ZeroMQ's certificate files: NAME.key is public, and NAME.key_secret is not."""

import os
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.auth import certs
from zmq.utils import z85

from protocol.errors import OnebitError


@dataclass(frozen=True)
class KeyPair:
    """One end's keys, as Z85 text."""

    public: bytes
    secret: bytes

    @classmethod
    def load(cls, path: Path) -> "KeyPair":
        """From a .key_secret file."""
        public, secret = _load(path)
        if secret is None:
            raise OnebitError(f"{path} holds no secret key: give the .key_secret file")
        return cls(public, secret)


def create(stem: Path) -> tuple[Path, Path]:
    """Write a new pair. Returns the public file and the secret one, which is private."""
    paths = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    for path in paths:
        if os.path.lexists(path):
            raise OnebitError(f"{path} exists, and a key is never overwritten")
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        paths[1].touch(mode=0o600)
        certs.create_certificates(stem.parent, stem.name)
    except OSError as error:
        raise OnebitError(f"cannot write {paths[1]}: {error.strerror}") from None
    return paths


def load_public(path: Path) -> bytes:
    """The public key in either kind of file."""
    return _load(path)[0]


def listed(places: Iterable[Path]) -> set[bytes]:
    """The public keys in these files, and in the .key files of these folders."""
    files = (
        file for place in places for file in (place.glob("*.key") if place.is_dir() else [place])
    )
    return {load_public(file) for file in files}


def _load(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = certs.load_certificate(path)
        if len(z85.decode(public)) != 32 or (secret and zmq.curve_public(secret) != public):
            raise ValueError
    except OSError as error:
        raise OnebitError(
            f"cannot read the key {path}: {error.strerror or 'no such file'}"
        ) from None
    except (ValueError, KeyError, IndexError, zmq.ZMQError, struct.error):
        raise OnebitError(f"{path} is no key file: make one with onebit keygen") from None
    return public, secret
