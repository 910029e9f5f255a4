"""Failures, named as S3 names them so that they reach a client unchanged from any depth."""


class StoreError(Exception):
    """The message is shown to users, so it names the cause and never holds a key."""

    code = "InternalError"
    status = 500

    def __init_subclass__(cls, status: int, code: str = "") -> None:
        cls.code, cls.status = code or cls.__name__, status

    @staticmethod
    def of(code: str, status: int, message: str) -> "StoreError":
        """An error with any S3 code; one that has a class here gets that class."""
        known = {kind.code: kind for kind in StoreError.__subclasses__()}
        error = known.get(code, StoreError)(message)
        error.code, error.status = code, status
        return error


class InvalidArgument(StoreError, status=400): ...


class InvalidPart(StoreError, status=400): ...


class AccessDenied(StoreError, status=403): ...


class NoSuchBucket(StoreError, status=404): ...


class NoSuchKey(StoreError, status=404): ...


class NoSuchUpload(StoreError, status=404):
    def __init__(self, message: str = "the upload does not exist; it may have been completed or aborted") -> None:
        super().__init__(message)


class PreconditionFailed(StoreError, status=412): ...


class VersionChanged(StoreError, status=503):
    """The version being read is gone. Look the key up again."""


class SlowDown(StoreError, status=503):
    """There is no room now; the same request may succeed later."""


class ServiceUnavailable(StoreError, status=503):
    """The origin or another daemon cannot be reached."""


class OutcomeUnknown(ServiceUnavailable, status=503, code="ServiceUnavailable"):
    """A change was sent and not answered. It may have been carried out, or may yet be."""


def may_pass(error: StoreError) -> bool:
    """Whether the same request could succeed later."""
    return error.status >= 500 and error.status != 501
