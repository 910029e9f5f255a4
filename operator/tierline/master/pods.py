"""What the scheduler last said of the namespace's pods and jobs."""

from collections.abc import Callable

from tierline.messages.master import Pod, Pods


class PodTable:
    def __init__(self) -> None:
        # Until the first push, a job that is not in `live_jobs` may well be running.
        self.known = False
        self.pods: dict[str, Pod] = {}
        self._previous: dict[str, Pod] = {}
        self.live_jobs: frozenset[str] = frozenset()
        self.queued: dict[str, str] = {}
        # Called after each push.
        self.listeners: list[Callable[[], None]] = []

    def update(self, push: Pods) -> None:
        self._previous, self.pods = self.pods, {pod.uid: pod for pod in push.pods}
        self.live_jobs = frozenset(push.live_jobs) | {pod.job for pod in push.pods if not pod.finished}
        self.known, self.queued = True, push.queued
        for listener in self.listeners:
            listener()

    def get(self, uid: str) -> Pod | None:
        """A pod's last reads may be reported after it has gone, so it is found here for one more push."""
        return self.pods.get(uid) or self._previous.get(uid)

    def job_of(self, uid: str) -> str:
        """A reader that is no known pod is a job of its own."""
        pod = self.get(uid)
        return pod.job if pod else uid
