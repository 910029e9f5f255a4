"""Real file systems for a test. Mounting takes root, or sudo without a password."""

import os
import subprocess
from contextlib import contextmanager


def as_root(*command):
    sudo = ["sudo", "-n"] if os.geteuid() else []
    path = {"PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin"}
    subprocess.run([*sudo, *map(str, command)], check=True, env=path)


@contextmanager
def mounted(folder, *source):
    as_root("mount", *source, folder)
    try:
        as_root("chmod", "777", folder)
        yield
        # A mount namespace made meanwhile keeps the file system open, and only this then writes all of it out.
        as_root("mount", "-o", "remount,ro", folder)
    finally:
        as_root("umount", folder)
