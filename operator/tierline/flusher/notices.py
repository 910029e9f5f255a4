"""What a shard has done with a write that its writer would not expect. The operator makes Events of these."""

import logging
import time

from tierline.messages.flusher import Notice, Record

log = logging.getLogger(__name__)

# Long enough for the operator's next pass, and few enough for an Event each. The log has all that were overtaken.
_KEPT_SECONDS = 120.0
_MAX_KEPT = 10


class Notices:
    def __init__(self) -> None:
        self._recent: dict[str, tuple[Notice, float]] = {}

    def recent(self) -> list[Notice]:
        now = time.monotonic()
        self._recent = {name: kept for name, kept in self._recent.items() if kept[1] > now}
        return [notice for notice, _ in self._recent.values()]

    def overtaken(self, record: Record) -> None:
        message = f"s3://{record.dataset}/{record.key} was written at the origin later, so that version stays"
        log.warning("%s", message)
        self._add(Notice(f"{record.id}-overtaken", "WriteOvertaken", message))

    def held_back(self, record: Record, cause: str) -> None:
        message = f"the marker s3://{record.dataset}/{record.key} is held back, since {cause}"
        if self._add(Notice(f"{record.id}-held", "MarkerHeldBack", message)):
            log.warning("%s", message)

    def _add(self, notice: Notice) -> bool:
        """Whether it is news, and there was room. Each reason has its own."""
        is_new = notice.id not in self._recent
        if is_new and sum(one.reason == notice.reason for one in self.recent()) >= _MAX_KEPT:
            return False
        self._recent[notice.id] = notice, time.monotonic() + _KEPT_SECONDS
        return is_new
