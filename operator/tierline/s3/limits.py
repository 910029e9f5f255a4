"""What the endpoint accepts. docs/reference/limits.md states the same figures."""

from dataclasses import dataclass

MAX_HEAD = 32 * 1024
MAX_KEY = 1024
MAX_METADATA = 2 * 1024
MAX_ATTRIBUTES = 8 * 1024
MAX_XML = 4 * 1024 * 1024
MAX_XML_TAGS = 200_000
MAX_PUT = 5 * 1024**3
MAX_PARTS = 10_000
MAX_PAGE = 1000
MAX_SKEW = 15 * 60
MAX_PRESIGNED_AGE = 7 * 24 * 3600


@dataclass(frozen=True)
class Timeouts:
    """How many clients the endpoint holds, and how many seconds it waits for them."""

    connections: int = 4096
    # For a whole request head, or the next piece of a body.
    idle: int = 60
    # For a client to take more of a reply. The kernel's buffers hide a slow reader's progress for long.
    stalled: int = 300
    # For requests under way at shutdown.
    drain: float = 20
    # For a copy or a completion, before the reply begins so that the client does not time out.
    silence: float = 10
