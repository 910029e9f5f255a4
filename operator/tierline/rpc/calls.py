"""Typed calls between daemons: MessagePack over HTTPS, signed with the namespace's key.

A `StoreError` raised by a handler is raised again at the caller, and a daemon that cannot be reached is
`ServiceUnavailable`.
"""

import hashlib
import hmac
import time
from dataclasses import dataclass
from functools import lru_cache
from typing import Generic, TypeVar

from msgspec import Struct

Request = TypeVar("Request")
Reply = TypeVar("Reply")

# Not `Authorization`, which the API server's proxy keeps for itself.
SIGNATURE_HEADER = "X-Tierline-Signature"
# The request of an upload, whose HTTP body is taken by the data.
REQUEST_HEADER = "X-Tierline-Request"
# A longer message is taken only with a second signature, of its length, which can be checked before it is read.
SMALL_MESSAGE = 256 * 1024
LENGTH_HEADER = "X-Tierline-Length-Signature"
MAX_CLOCK_SKEW = 900


class Empty(Struct, frozen=True):
    pass


class Failure(Struct, frozen=True):
    code: str
    message: str


@dataclass(frozen=True)
class Call(Generic[Request, Reply]):
    """A message in, a message out. `frequent` ones share a `channel` where the other side has them."""

    name: str
    request: type[Request]
    reply: type[Reply]
    frequent: bool = False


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


def sign(key: str, name: str, message: bytes | memoryview, at: int | None = None) -> str:
    at = int(time.time()) if at is None else at
    mac = _keyed(key).copy()
    mac.update(f"{name} {at} ".encode())
    mac.update(message)
    return f"{at}:{mac.hexdigest()}"


def is_signed(key: str, name: str, message: bytes | memoryview, signature: str) -> bool:
    at = _recent_time(signature)
    return at is not None and hmac.compare_digest(signature, sign(key, name, message, at))


def signatures(key: str, name: str, message: bytes) -> dict[str, str]:
    """The headers that a call needs."""
    headers = {SIGNATURE_HEADER: sign(key, name, message)}
    if len(message) > SMALL_MESSAGE:
        headers[LENGTH_HEADER] = sign_length(key, name, len(message))
    return headers


def sign_length(key: str, name: str, length: int) -> str:
    return sign(key, f"{name}/length", b"%d" % length)


def is_length_signed(key: str, name: str, length: int, signature: str) -> bool:
    return is_signed(key, f"{name}/length", b"%d" % length, signature)


@lru_cache(maxsize=16)
def _keyed(key: str) -> hmac.HMAC:
    return hmac.new(key.encode(), digestmod=hashlib.sha256)


def _recent_time(signature: str) -> int | None:
    at = signature.partition(":")[0]
    if not (signature.isascii() and at.isdigit() and len(at) < 12) or abs(time.time() - int(at)) > MAX_CLOCK_SKEW:
        return None
    return int(at)
