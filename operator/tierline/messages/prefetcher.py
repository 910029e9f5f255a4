"""What the prefetcher answers, at `Config.prefetcher`. All its state is soft: callers repeat what it has lost."""

import hashlib
from typing import TYPE_CHECKING, Literal

from msgspec import Struct

from tierline.rpc.calls import Call, Empty

if TYPE_CHECKING:  # an agent starts without the models
    from tierline.api.dataset import DatasetSpec

MAX_TASKS = 100_000
# A job that no `SYNC` has named for this long is dropped, so prefetching ends when the scheduler is gone.
JOB_TIMEOUT = 60.0


class Task(Struct, frozen=True, array_like=True):
    """One pod's work, whether or not the pod exists yet."""

    # Unique in its job: the completion index, or the pod's UID.
    name: str
    # s3:// keys, prefixes and globs, with `{index}` filled in.
    inputs: list[str]
    # Where the matching wants it. With None, the prefetcher chooses among `Job.nodes`.
    node: str | None = None
    # Another scheduler is about to choose its node, so nothing is fetched until a `TaskRun` names that.
    unbound: bool = False


class Queued(Struct, frozen=True):
    """A job that waits to be admitted. All of its tasks are fetched, as far as the queue's share of the cache goes."""

    # By which the master knows it.
    uid: str
    # From 1. Earlier ones are fetched first, and running jobs before all.
    position: int
    # The sum of `JobPlan.size` over those ahead of it.
    ahead: int


class Job(Struct, frozen=True):
    """Sent before the first gate lifts. Sending an id again adds the new tasks and moves those that have not begun."""

    id: str
    job_class: str
    # In the order in which they will start.
    tasks: list[Task]
    # How many run at once: the size of a wave.
    parallelism: int
    # The nodes that its pods may run on. Empty: any that has a slave.
    nodes: list[str] = []
    # The longest that the first wave may be held back, in seconds. With 0 it never is.
    max_delay: float = 0.0
    # The annotation as written, which names the job's eviction set.
    inputs: str = ""
    # With this, sending an id again starts it over.
    queued: Queued | None = None


class JobPlan(Struct, frozen=True):
    # Keep the first wave gated for this many seconds, or until its tasks are in `JobProgress.ready`.
    delay: float
    # The tasks whose input will be prefetched, and to which node.
    targets: dict[str, str]
    # The job's modelled length in seconds, with this plan and with no prefetching.
    seconds: float = 0.0
    baseline_seconds: float = 0.0
    # The bytes of input that were planned for, and whether a queued job has more than that.
    size: int = 0
    cut_short: bool = False


class TaskRun(Struct, frozen=True, array_like=True):
    """A task's newest pod. Times are Unix seconds, and None until it has happened."""

    name: str
    pod: str
    # Where it is bound, or else where it was sent when its gate lifted.
    node: str | None = None
    # Its gate lifted; its container started; its container ended.
    released: float | None = None
    started: float | None = None
    ended: float | None = None
    succeeded: bool = False


class Sync(Struct, frozen=True):
    """Every live job of the namespace, by id, with the tasks that have a pod. Prefetching stops for any other job.

    Send it when a pod is released, starts or ends, and every few seconds besides. Name a job once more after its
    last pod has ended, so that its timings are learned.
    """

    jobs: dict[str, list[TaskRun]]


class JobProgress(Struct, frozen=True):
    """Tasks that have no released pod yet, each with the node that its input goes to."""

    under_way: dict[str, str]
    ready: dict[str, str]


class Synced(Struct, frozen=True):
    # A job that is missing here is unknown, as after a restart: send it to `PLAN` again.
    jobs: dict[str, JobProgress]


class WarmRequest(Struct, frozen=True):
    """A single warm-up. Asking for one that is still running joins it."""

    # s3:// keys, prefixes and globs.
    inputs: list[str]
    # With None, each node's fastest tier that has room.
    tier: str | None = None
    # With none, the objects are spread over all nodes.
    nodes: list[str] = []
    # A copy on each of those nodes.
    every_node: bool = False


class WarmId(Struct, frozen=True):
    id: str


# Complete: reading all of it needs no origin bytes. Partial: some did not fit or could not be read.
WarmState = Literal["Warming", "Complete", "Partial", "Failed"]


class WarmProgress(Struct, frozen=True):
    id: str
    state: WarmState = "Warming"
    # The totals grow until `listed` is true.
    objects: int = 0
    bytes: int = 0
    listed: bool = False
    cached_objects: int = 0
    cached_bytes: int = 0
    origin_bytes: int = 0
    # Why it is not complete, for people.
    message: str = ""
    # With `every_node`, how many nodes that is. Only what all of them have counts as cached.
    nodes: int = 0
    # In Unix seconds. No listing that it goes by is older.
    began: float = 0.0


def warm_digest(spec: "DatasetSpec") -> str:
    """Of all that says what is to be warm."""
    return hashlib.sha256(spec.model_dump_json(include={"origin", "warm", "warm_revision"}).encode()).hexdigest()


class PrefetchBytes(Struct, frozen=True):
    """Since the slaves started. Prefetched bytes that are neither used nor wasted still wait for their reader."""

    prefetched: int = 0
    used: int = 0
    wasted: int = 0


class Status(Struct, frozen=True):
    # By Dataset, one for each entry of `spec.warm`, in its order; the id is the entry's prefix.
    # They do not change while nothing happens, so they can be copied into a resource's status.
    warm: dict[str, list[WarmProgress]]
    bytes: PrefetchBytes
    jobs: int
    # By Dataset, the `warm_digest` of the spec that `warm` tells of.
    digests: dict[str, str] = {}


PLAN = Call("prefetcher.plan", Job, JobPlan)
SYNC = Call("prefetcher.sync", Sync, Synced)
# Returns at once. Poll `WARM_PROGRESS` until the state is no longer Warming.
WARM = Call("prefetcher.warm", WarmRequest, WarmProgress)
# `NoSuchKey` for an id that is unknown, as after a restart: ask for the warm-up again.
WARM_PROGRESS = Call("prefetcher.warm_progress", WarmId, WarmProgress)
WARM_CANCEL = Call("prefetcher.warm_cancel", WarmId, Empty)
STATUS = Call("prefetcher.status", Empty, Status)
