"""Does for folders on S3 what a file system does itself: moves their times, and keeps them when they are emptied."""

import logging
import time
from contextlib import suppress

from tierline.mount.bucket import Bucket
from tierline.mount.changes import Changes
from tierline.mount.nodes import NEVER, Folder, Nodes
from tierline.mount.staging import Staging
from tierline.mount.turns import Turns
from tierline.s3.file_messages import SetStat
from tierline.store import StoreError
from tierline.store.errors import NoSuchKey
from tierline.store.files import NotPermitted, mode_in, with_stat

log = logging.getLogger(__name__)


class FolderTimes:
    """A time is stored a moment later, so that a burst of new files costs their folder one write."""

    def __init__(self, nodes: Nodes, bucket: Bucket, changes: Changes, turns: Turns, staging: Staging) -> None:
        self._nodes, self._bucket, self._changes, self._turns, self._staging = nodes, bucket, changes, turns, staging
        self._waiting: set[Folder] = set()

    def changed(self, folder: Folder) -> None:
        """A name has come or gone."""
        native = self._bucket.volume().native
        with self._nodes.lock:
            folder.mtime = time.time_ns()
            if native:
                folder.described = NEVER
                return
            folder.touched = True
            if folder.prefix and folder not in self._waiting:  # a bucket's top has no marker
                folder.opens += 1
                self._waiting.add(folder)
                self._staging.unfinished.add(self)

    def keep(self, folder: Folder) -> None:
        """Call before a name goes, since a folder with no marker would go with its last."""
        if folder.prefix and not (folder.marked or self._bucket.volume().native):
            with self._turns.of(folder):
                self._mark(folder, time.time_ns())

    def store_all(self) -> None:
        with self._nodes.lock:
            folders = list(self._waiting)
        for folder in folders:
            try:
                self.store(folder)
            except (OSError, StoreError) as error:
                log.warning("the time of %s was not stored: %s", folder.prefix, error)

    def store(self, folder: Folder) -> None:
        with self._turns.of(folder):
            if folder not in self._waiting:
                return
            mtime = folder.mtime
            try:
                found = None if folder.gone or not folder.touched else self._bucket.stat(folder.key, "folder", True)
                if found and found.kind == "folder" and found.etag:
                    self._changes.restamp(found, with_stat(found.attributes, mode_in(found.attributes), mtime))
                elif found and found.kind == "folder":
                    self._mark(folder, mtime)
            finally:
                self._end_wait(folder, mtime)

    def _end_wait(self, folder: Folder, mtime: int) -> None:
        with self._nodes.lock:
            if folder.mtime == mtime:
                # An answer that is on its way has the old time.
                folder.touched, folder.seen = False, max(folder.seen, time.monotonic())
                self._waiting.remove(folder)
                self._nodes.close(folder)
                if not self._waiting:
                    self._staging.unfinished.discard(self)

    def _mark(self, folder: Folder, mtime: int) -> None:
        with suppress(NoSuchKey):  # it has gone
            with suppress(NotPermitted):  # the top of a Dataset, which needs none
                self._changes.make(SetStat(folder.key, mtime_ns=mtime, folder=True))
            folder.marked = True
