"""What a mount is told."""

import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from tierline.blocking_http.pool import Dial
from tierline.mount.nodes import MAX_FILES, MAX_FOLDERS


@dataclass(frozen=True)
class Settings:
    url: str
    endpoint: str
    key_id: str
    secret: str = field(repr=False)
    staging: Path = field(default_factory=lambda: Path(tempfile.gettempdir()))
    staging_size: int = 10 * 1024**3
    stat_cache: float = 5
    timeout: float = 60
    read_only: bool = False
    # How long appends to a small file that stays open may go unpublished.
    log_seconds: float = 30
    max_files: int = MAX_FILES
    max_folders: int = MAX_FOLDERS
    # How many mounts this process serves. They divide the bounds on memory among them.
    one_of: int = 1
    dial: Dial | None = None
