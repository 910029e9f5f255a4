"""Nodes, pods and Jobs as the API server would hand them to the scheduler."""

import time

from tierline.api import names
from tierline.kube.clock import stamp

ZONE = "topology.kubernetes.io/zone"
INDEX = "batch.kubernetes.io/job-completion-index"


def node(name, rack="r1", cpu="2", labels=None, **spec):
    return {
        "metadata": {"name": name, "labels": {ZONE: rack, **(labels or {})}},
        "spec": spec,
        "status": {"allocatable": {"cpu": cpu, "memory": "4Gi", "pods": "110"}},
    }


def pod_spec(cpu="1", **fields):
    return {"containers": [{"resources": {"requests": {"cpu": cpu}}}], **fields}


def plain_pod(name, namespace="team", labels=None, **spec):
    meta = {"namespace": namespace, "name": name, "uid": f"uid-{name}", "labels": labels or {}}
    return {"metadata": meta, "spec": pod_spec(**spec), "status": {"phase": "Pending"}}


def daemon_pod(component, on):
    pod = plain_pod(f"{component}-{on}", labels={names.COMPONENT_LABEL: component}, cpu="0", nodeName=on)
    return pod | {"status": {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}}


def gated_pod(name, inputs="", job=None, index=None, annotations=None, **spec):
    """As the webhook leaves it."""
    spec = {"schedulerName": names.SCHEDULER_NAME, "schedulingGates": [{"name": names.GATE}]} | spec
    pod = plain_pod(name, labels={names.PROFILE_LABEL: "default"}, **spec)
    now = time.time()
    notes = {names.GATED_AT: stamp(now, precise=True), names.INPUTS: inputs, **(annotations or {})}
    pod["metadata"] |= {
        "creationTimestamp": stamp(now),
        "annotations": notes | ({} if index is None else {INDEX: str(index)}),
        "ownerReferences": [{"uid": f"uid-{job}", "name": job, "controller": True}] if job else [],
    }
    return pod


def indexed_job(name, completions, parallelism, **status):
    template = {"metadata": {"labels": {names.PROFILE_LABEL: "default"}}}
    spec = {"completionMode": "Indexed", "completions": completions, "parallelism": parallelism, "template": template}
    return {"metadata": {"namespace": "team", "name": name, "uid": f"uid-{name}"}, "spec": spec, "status": status}
