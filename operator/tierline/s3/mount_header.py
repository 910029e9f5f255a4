"""Whether the request that is being served is a mount's."""

from contextvars import ContextVar

MOUNT_HEADER = b"x-tierline-mount"

from_mount = ContextVar("from_mount", default=False)
