"""Changes to files that a crash cannot leave half done. They block until they have reached the disk."""

import os
from pathlib import Path


def replace_file(path: Path, content: bytes, mode: int = 0o660) -> None:
    """By default for the group too, since a pod's user may change while its volume's group stays."""
    draft = path.with_name(f"{path.name}.draft")
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    handle = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)
