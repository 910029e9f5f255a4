"""Typed calls between daemons: MessagePack over HTTP, signed with the namespace's key.

A `StoreError` raised by a handler is raised again at the caller, and a daemon that cannot be reached is
`ServiceUnavailable`. Add fields to messages only with defaults, since versions mix during an update.
"""

import hashlib
import hmac
import time
from dataclasses import dataclass
from typing import Generic, TypeVar

from msgspec import Struct

Request = TypeVar("Request")
Reply = TypeVar("Reply")

# Not `Authorization`, which the API server's proxy keeps for itself.
SIGNATURE_HEADER = "X-Tierline-Signature"
# The request of an upload, whose HTTP body is taken by the data.
REQUEST_HEADER = "X-Tierline-Request"
MAX_CLOCK_SKEW = 900


class Empty(Struct, frozen=True):
    pass


class Failure(Struct, frozen=True):
    code: str
    message: str


@dataclass(frozen=True)
class Call(Generic[Request, Reply]):
    """A message in, a message out."""

    name: str
    request: type[Request]
    reply: type[Reply]


@dataclass(frozen=True)
class Download(Generic[Request]):
    """A message in, a stream of bytes out."""

    name: str
    request: type[Request]


@dataclass(frozen=True)
class Upload(Generic[Request, Reply]):
    """A message and a stream of bytes in, a message out."""

    name: str
    request: type[Request]
    reply: type[Reply]


def sign(key: str, name: str, message: bytes, at: int | None = None) -> str:
    at = int(time.time()) if at is None else at
    return f"{at}:{hmac.new(key.encode(), f'{name} {at} '.encode() + message, hashlib.sha256).hexdigest()}"


def is_signed(key: str, name: str, message: bytes, signature: str) -> bool:
    at = signature.partition(":")[0]
    if not (signature.isascii() and at.isdigit() and len(at) < 12) or abs(time.time() - int(at)) > MAX_CLOCK_SKEW:
        return False
    return hmac.compare_digest(signature, sign(key, name, message, int(at)))
