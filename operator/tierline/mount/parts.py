"""Puts the parts of one mount together, and runs what they do unprompted."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tierline.api.mounts import parse_url
from tierline.mount.attributes import Attributes
from tierline.mount.bucket import Bucket
from tierline.mount.changes import Changes
from tierline.mount.drafts import Drafts
from tierline.mount.files import MAX_PRELOADED, Files
from tierline.mount.folder_times import FolderTimes
from tierline.mount.http import Endpoint
from tierline.mount.kernel import Kernel
from tierline.mount.locks import Locks
from tierline.mount.moves import Moves
from tierline.mount.names import Names
from tierline.mount.nodes import Nodes
from tierline.mount.settings import Settings
from tierline.mount.staging import Staging
from tierline.mount.turns import Turns
from tierline.mount.versions import Versions
from tierline.store.locks import RENEW_SECONDS

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.5


class Parts:
    def __init__(self, device: int, settings: Settings, staging: Staging, on_wait: Callable[[], None]) -> None:
        """A thread calls `on_wait` before it waits."""
        (name, prefix), share = parse_url(settings.url), settings.one_of
        endpoint = Endpoint(
            settings.endpoint, settings.key_id, settings.secret, settings.timeout, on_wait, settings.dial
        )
        self._log_seconds, self.staging = settings.log_seconds, staging
        self.kernel = kernel = Kernel(device, on_wait)
        self.bucket = bucket = Bucket(endpoint, name, prefix)
        self.nodes = nodes = Nodes(prefix, settings.max_files // share, settings.max_folders // share)
        self.attributes = Attributes(nodes, settings.stat_cache)
        self.locks = Locks(bucket)
        turns = Turns(on_wait)
        base = nodes, bucket, Changes(bucket, self.locks.guard), turns
        self.times = FolderTimes(*base, staging)
        drafts = Drafts(*base, self.times)
        self.versions = Versions(nodes, bucket, turns, drafts, kernel, settings.stat_cache, settings.read_only)
        more = *base, self.versions, drafts, self.times
        self.files = Files(*more, staging, kernel, MAX_PRELOADED // share)
        self.names = Names(*more, self.files)
        self.moves = Moves(*more, self.files, self.names, self.locks, staging)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Each chore has a thread, since any of them may wait long for the endpoint."""

        def repeat(seconds: float, chore: Callable[[], None]) -> None:
            while not ended.wait(seconds):
                try:
                    chore()
                except Exception:
                    log.exception("a mount's periodic work failed")

        ended = threading.Event()
        for chore in [
            (RENEW_SECONDS, self.locks.renew),
            (_TICK_SECONDS, self.times.store_all),
            (_TICK_SECONDS, self.files.remind_cache),
            (_TICK_SECONDS, lambda: self.files.publish_logs(self._log_seconds)),
        ]:
            threading.Thread(target=repeat, args=chore, name="chore", daemon=True).start()
        try:
            yield
        finally:
            ended.set()
        self.times.store_all()
