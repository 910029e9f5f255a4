"""Failures that only the protocol can have."""

from tierline.store import StoreError


class AuthorizationHeaderMalformed(StoreError, status=400): ...


class BadDigest(StoreError, status=400): ...


class EntityTooLarge(StoreError, status=400): ...


class IncompleteBody(StoreError, status=400): ...


class InvalidRequest(StoreError, status=400): ...


class MalformedXML(StoreError, status=400): ...


class SignatureDoesNotMatch(StoreError, status=403): ...


class InvalidRange(StoreError, status=416): ...


def not_implemented(what: str) -> StoreError:
    return StoreError.of("NotImplemented", 501, f"Tierline does not implement {what}")
