"""Tells from a pod's metadata which recurring work it belongs to, and which part of that work it does."""

import re
from dataclasses import dataclass

from tierline.api import names
from tierline.kube.kinds import CRON_JOB, Manifest


@dataclass(frozen=True)
class Workload:
    """The labels or annotations that one kind of controller puts on its pods."""

    # A pod is of this kind if it has these two. Their values make its class.
    name: str
    part: str = ""
    rank: str = ""
    # What the pods of one run share, if that is not their owner.
    run: str = ""
    # The name is the owner's, and `name` only marks the kind.
    owned: bool = False
    # The name is that of one run, and may have a generated part.
    generated: bool = True
    executors: bool = False


_POD_INDEX, _TEMPLATE_HASH = "apps.kubernetes.io/pod-index", "pod-template-hash"
JOB_SET = Workload(
    "jobset.sigs.k8s.io/jobset-name",
    "jobset.sigs.k8s.io/replicatedjob-name",
    # Not job-global-index, which would make a trainer's ranks start after its initializers'.
    rank="jobset.sigs.k8s.io/job-index",
    run="jobset.sigs.k8s.io/jobset-uid",
)
STATEFUL_SET = Workload(_POD_INDEX, rank=_POD_INDEX, owned=True, generated=False)
ARGO = Workload("workflows.argoproj.io/workflow", "workflows.argoproj.io/node-name")
# The first that fits counts. Kueue comes last, since it also groups the pods of the others.
WORKLOADS = (
    JOB_SET,
    Workload(
        "training.kubeflow.org/job-name", "training.kubeflow.org/replica-type", "training.kubeflow.org/replica-index"
    ),
    Workload("volcano.sh/job-name", "volcano.sh/task-spec", "volcano.sh/task-index"),
    Workload("ray.io/cluster", "ray.io/group", executors=True),
    ARGO,
    Workload("dag_id", "task_id", "map_index", run="run_id", generated=False),
    STATEFUL_SET,
    Workload(_TEMPLATE_HASH, owned=True, generated=False),
    Workload("kueue.x-k8s.io/pod-group-name", rank="kueue.x-k8s.io/pod-group-pod-index"),
)

QUEUE_LABELS = ("kueue.x-k8s.io/queue-name", "kai.scheduler/queue")
PRIORITY_CLASS_LABEL = "kueue.x-k8s.io/priority-class"

# A time or a long hexadecimal id anywhere, and at the end what Kubernetes adds to a `generateName`.
_GENERATED = re.compile(r"-(?=[a-f]*[0-9])[0-9a-f]{8,}(?:(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})?(?=-|$)")
_RANDOM_END = re.compile(r"(?:-[bcdfghjklmnpqrstvwxz2456789]{5}|-raycluster)+$")
# In the name of an Argo node, `(3:item)` is a step of a loop and `(1)` is a retry.
_ARGO_STEP = re.compile(r"\((?:([0-9]{1,10}):[^()]*|[0-9]+)\)")
_MAX_CLASS = 253


@dataclass(frozen=True)
class Identity:
    # Empty for a pod that is of no kind in the table.
    job_class: str = ""
    # What tells it from the other pods of its run, apart from a completion index.
    numbers: tuple[int, ...] = ()
    # What `{index}` stands for.
    index: int | None = None
    # Empty if its owner is its run.
    run: str = ""
    executor: bool = False


def identify(meta: Manifest, completions: int = 1) -> Identity:
    """`completions` is that of the Job that owns the pod."""
    marks = (meta.get("labels") or {}) | (meta.get("annotations") or {})
    completion = number_in(marks.get(names.COMPLETION_INDEX, ""))
    kind = next((one for one in WORKLOADS if one.name in marks and (one.part or one.name) in marks), None)
    if kind is None:
        return Identity(index=completion)
    name, part, ranks = marks[kind.name], marks.get(kind.part, ""), [marks.get(kind.rank, "")]
    if kind.owned:
        name = controller_of({"metadata": meta}).get("name", "").removesuffix(f"-{marks.get(_TEMPLATE_HASH)}")
    if kind is ARGO:
        ranks, part = _ARGO_STEP.findall(part), _ARGO_STEP.sub("", part).removeprefix(name).lstrip(".")
    numbers = tuple(number for text in ranks if (number := number_in(text)) is not None)
    index = numbers[-1] if numbers else None
    if completion is not None:
        index = completion + (index * completions if index and kind is JOB_SET else 0)
    job_class = "/".join(filter(None, (without_generated(name) if kind.generated else name, part)))
    # A StatefulSet never ends, so each pod that fills a rank is a run.
    run = meta.get("uid", "") if kind is STATEFUL_SET else marks.get(kind.run, "")
    return Identity("".join(filter(str.isprintable, job_class))[:_MAX_CLASS], numbers, index, run, kind.executors)


def class_of_job(job: Manifest) -> str:
    above, meta = controller_of(job), job["metadata"]
    name: str = above["name"] if above.get("kind") == CRON_JOB.name else meta.get("generateName", "").rstrip("-.")
    return name or meta["name"]


def is_queued(item: Manifest) -> bool:
    """A JobSet does not pass its queue's label on to its Jobs."""
    labelled = any(label in item["metadata"].get("labels", {}) for label in QUEUE_LABELS)
    return labelled or controller_of(item).get("kind") == "JobSet"


def first_pod_of(job: Manifest) -> Manifest:
    """What the Job's template makes, with the marks that its controller and admission would add."""
    meta, spec = job["metadata"], job["spec"]
    own = spec["template"]["metadata"]
    notes = own.get("annotations", {}) | (
        {names.COMPLETION_INDEX: "0"} if spec.get("completionMode") == "Indexed" else {}
    )
    identity = identify(own | {"annotations": notes}, spec.get("completions", 1))
    notes = {names.JOB_CLASS: identity.job_class or class_of_job(job)} | notes
    if identity.index is not None:
        notes[names.INDEX] = str(identity.index)
    priority = {name: value for name, value in meta.get("labels", {}).items() if name == PRIORITY_CLASS_LABEL}
    # With no owner it is its own job, and so has the Job's id.
    made = {name: meta[name] for name in ("namespace", "name", "uid", "creationTimestamp")}
    made |= {"labels": own["labels"] | priority, "annotations": notes}
    return {"metadata": made, "spec": spec["template"]["spec"], "status": {"phase": "Pending"}}


def controller_of(item: Manifest) -> Manifest:
    """The owner reference that controls it, or an empty one."""
    return next((owner for owner in item["metadata"].get("ownerReferences") or [] if owner.get("controller")), {})


def without_generated(name: str) -> str:
    return _RANDOM_END.sub("", _GENERATED.sub("", name))


def number_in(text: str) -> int | None:
    return int(text) if text.isdecimal() and len(text) <= 10 else None
