"""Opted-in pods and their Jobs, as the scheduler sees them."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from tierline.api import names
from tierline.api.inputs import parse_inputs
from tierline.kube.clock import seconds_of
from tierline.kube.conditions import condition
from tierline.kube.gates import gated_at, is_gated, is_held_by_others
from tierline.kube.kinds import Manifest
from tierline.kube.workloads import controller_of, identify, number_in, without_generated
from tierline.scheduler.node_fit import Shape
from tierline.scheduler.plan_annotation import Plan


def is_finished(pod: Manifest) -> bool:
    return pod["status"].get("phase") in ("Succeeded", "Failed")


def _since(pod: Manifest, kind: str) -> float | None:
    stamp = condition(pod, kind).get("lastTransitionTime")
    return seconds_of(stamp) if stamp else None


def expand(text: str, index: int | None) -> list[str]:
    """Annotations can be edited once the webhook has passed them, so this may still raise a ValueError."""
    return [one.url for one in parse_inputs(text, index)]


class Pod:
    """Lives as long as the pod, and adds what only this process has seen or decided."""

    def __init__(self, manifest: Manifest, now: float) -> None:
        meta = manifest["metadata"]
        self.uid: str = meta["uid"]
        self.name: str = meta["name"]
        self.namespace: str = meta["namespace"]
        self.profile: str = meta["labels"][names.PROFILE_LABEL]
        owner = controller_of(manifest) or meta
        self.job: str = owner["uid"]
        self.job_name: str = owner["name"]
        self.identity = identify(meta)
        self.run = self.identity.run or self.job
        # The master knows what it read before; and that was read by several pods with no rank.
        self.has_learned = self.shares_input = False
        self.gated_at = min(gated_at(manifest), now)
        self.plan: Plan | None = None
        # When these were seen, which is finer than the API's whole seconds. For what came before, its word must do.
        self.released = _since(manifest, "PodScheduled") if "nodeName" in manifest["spec"] else None
        self.started = _since(manifest, "Initialized") if manifest["status"].get("phase") != "Pending" else None
        self.ended = _since(manifest, "Ready") if is_finished(manifest) else None
        # Since when it has been pending although some node seemed to have room.
        self.passed_over: float | None = None
        self.announced = self.held_by_others = False
        # Whoever held it chose its nodes, as Kueue's topology scheduling does for each pod anew.
        self.steered = False
        self.update(manifest, now)

    def update(self, manifest: Manifest, now: float) -> None:
        if self.held_by_others:
            self.gated_at = self.gated_at if is_held_by_others(manifest) else now
            self.steered |= manifest["spec"].get("nodeSelector") != self.manifest["spec"].get("nodeSelector")
        self.manifest: Manifest = manifest
        self.held_by_others = is_held_by_others(manifest)
        self.annotations: dict[str, str] = manifest["metadata"].get("annotations", {})
        self.node: str | None = manifest["spec"].get("nodeName")
        self.gated = is_gated(manifest)
        self.finished = is_finished(manifest)
        self.deleted = "deletionTimestamp" in manifest["metadata"]
        if self.gated:  # its selectors may still be narrowed
            self.__dict__.pop("shape", None)
        else:
            self.plan = Plan.of(self.annotations)
            self.released = self.released or now
        if manifest["status"].get("phase") != "Pending":
            self.started = self.started or now
        if self.finished:
            self.ended = self.ended or now

    @cached_property
    def shape(self) -> Shape:
        return Shape.of(self.manifest["spec"])

    @property
    def index(self) -> int | None:
        """Its completion index."""
        return number_in(self.annotations.get(names.COMPLETION_INDEX, ""))

    def number(self, index: int | None = None) -> int | None:
        """What `{index}` stands for in it, or in its sibling with that completion index."""
        own = number_in(self.annotations.get(names.INDEX, "")) or self.identity.index
        return own if index is None else (own or 0) - (self.index or 0) + index

    def rank(self, index: int | None = None) -> str:
        """What its counterpart in another run has too, or that of its sibling with that completion index."""
        numbers = (*self.identity.numbers, self.index if index is None else index)
        return "" if self._is_executor else ".".join(str(number) for number in numbers if number is not None)

    @property
    def task(self) -> str:
        """Its name within its job. A pod that replaces a failed one has the same."""
        return self.uid if self.index is None else str(self.index)

    @property
    def inputs(self) -> str:
        return self.annotations.get(names.INPUTS, "")

    @property
    def job_class(self) -> str:
        return self.annotations.get(names.JOB_CLASS) or self.identity.job_class or without_generated(self.job_name)

    @property
    def executors(self) -> str | None:
        """What the executors that share its input have in common. Some operators give each worker its own owner."""
        if not (self._is_executor or self.shares_input or (self.plan and self.plan.executor)):
            return None
        owner = self.job if self.job != self.uid else "" if self.inputs else self.job_class
        return f"{self.annotations.get(names.JOB_CLASS) or owner}\n{self.inputs}"

    @property
    def _is_executor(self) -> bool:
        return self.identity.executor or self.annotations.get(names.ROLE) == names.EXECUTOR

    @property
    def succeeded(self) -> bool:
        return bool(self.manifest["status"].get("phase") == "Succeeded")

    @property
    def live(self) -> bool:
        return not (self.finished or self.deleted)

    @property
    def waiting(self) -> bool:
        """For a decision of ours."""
        return self.gated and self.plan is None and self.live and not self.held_by_others

    @property
    def refused(self) -> bool:
        return condition(self.manifest, "PodScheduled").get("reason") == "Unschedulable"

    @property
    def destination(self) -> str | None:
        """Where it is, or is expected."""
        return self.node or (self.plan.node if self.plan and not self.refused else None)

    @property
    def placed_by_others(self) -> bool:
        """Whether a plan says little about its node: it needs devices, or its scheduler may not score affinity."""
        scheduler = self.manifest["spec"].get("schedulerName", names.SCHEDULER_NAME)
        return self.shape.claims or scheduler not in (names.SCHEDULER_NAME, "default-scheduler")

    @property
    def blocked(self) -> bool:
        """By any gate that is not ours, so that it needs no room yet."""
        return len(self.manifest["spec"].get("schedulingGates", [])) > self.gated


@dataclass(frozen=True)
class Job:
    uid: str
    namespace: str
    parallelism: int
    # 0 unless it is Indexed.
    indexes: int
    # Ranges such as "0-3,7".
    done: str
    finished: bool
    # Stands for its pods while it is suspended in a queue.
    template: Pod | None = None

    @staticmethod
    def of(job: Manifest) -> "Job":
        meta, spec, status = job["metadata"], job["spec"], job.get("status", {})
        completions, parallelism = spec.get("completions"), spec.get("parallelism", 1)
        return Job(
            meta["uid"],
            meta["namespace"],
            min(parallelism, completions or parallelism),
            completions if spec.get("completionMode") == "Indexed" else 0,
            f"{status.get('completedIndexes', '')},{status.get('failedIndexes', '')}",
            any(condition(job, kind).get("status") == "True" for kind in ("Complete", "Failed")),
            Pod(job["firstPod"], time.time()) if "firstPod" in job else None,
        )

    def upcoming(self, pods: list[Pod]) -> Iterator[int]:
        """The indexes that have no pod yet, in the order in which the Job will create them."""
        taken = {pod.index for pod in pods if pod.live or pod.succeeded}
        done = sorted((int(run.split("-")[0]), int(run.split("-")[-1])) for run in self.done.split(",") if run)
        start = 0
        for first, last in [*done, (self.indexes, self.indexes)]:
            yield from (index for index in range(start, min(first, self.indexes)) if index not in taken)
            start = max(start, last + 1)
