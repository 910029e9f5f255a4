"""What a program is told of a failure."""

import errno
import os

from tierline.store import StoreError, files
from tierline.store.errors import VersionChanged

_BY_STATUS = {400: errno.EINVAL, 403: errno.EACCES, 404: errno.ESTALE}


def failure(number: int) -> OSError:
    return OSError(number, os.strerror(number))


def errno_of(error: OSError | StoreError) -> int:
    if isinstance(error, OSError):
        return error.errno or errno.EIO
    if isinstance(error, VersionChanged):
        return errno.ESTALE
    return files.errno_of(error) or _BY_STATUS.get(error.status, errno.EIO)
