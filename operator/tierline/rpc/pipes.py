"""Pipes for `splice`. A few are kept, since making one costs more than a small body does."""

import fcntl
import os
from contextlib import suppress

PIPE_BYTES = 1024 * 1024
# A user's pipes have a quota, of 64 such by default, which the job may share.
_MAX_IDLE = 4

# The end to read, and the end to write, which does not block.
Pipe = tuple[int, int]

_idle: list[Pipe] = []


def take_pipe() -> Pipe:
    try:
        return _idle.pop()
    except IndexError:
        pipe = os.pipe()
    os.set_blocking(pipe[1], False)
    with suppress(OSError):
        fcntl.fcntl(pipe[1], fcntl.F_SETPIPE_SZ, PIPE_BYTES)
    return pipe


def return_pipe(pipe: Pipe, empty: bool) -> None:
    """One that the quota kept small is not kept either."""
    if empty and len(_idle) < _MAX_IDLE and fcntl.fcntl(pipe[1], fcntl.F_GETPIPE_SZ) >= PIPE_BYTES:
        _idle.append(pipe)
    else:
        os.close(pipe[0])
        os.close(pipe[1])
