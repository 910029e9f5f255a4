"""Each case has the marks that its controller puts on a pod."""

import random

import pytest

from tests.unit.controller.pods.test_mutate import CIRCUMSTANCES, make_pod
from tierline.api import names
from tierline.controller.pods.mutate import admit, check_marks
from tierline.kube.workloads import class_of_job, identify, without_generated


def under(domain, **marks):
    return {f"{domain}/{name.replace('_', '-')}": value for name, value in marks.items()}


def job_set(replica, completion):
    marks = under("jobset.sigs.k8s.io", jobset_name="llm-x7k2p", replicatedjob_name="node", job_index=replica)
    return marks | {"jobset.sigs.k8s.io/job-global-index": "9", names.COMPLETION_INDEX: completion}


def argo(node):
    return under("workflows.argoproj.io", workflow="etl-1798761600", node_name=f"etl-1798761600{node}")


KUEUE = under("kueue.x-k8s.io", pod_group_name="sweep-20270101", pod_group_pod_index="5")
KUBEFLOW = under("training.kubeflow.org", job_name="bert", replica_type="worker", replica_index="2")
VOLCANO = under("volcano.sh", job_name="mpi-b2c4d", task_spec="rank", task_index="3")
# The marks and the owner's name, then the class and the index.
CASES = {
    "Indexed Job": ({names.COMPLETION_INDEX: "7"}, "nightly-1", "", 7),
    "StatefulSet": ({"apps.kubernetes.io/pod-index": "1"}, "db-xxl24", "db-xxl24", 1),
    "StatefulSet under Kueue": ({"apps.kubernetes.io/pod-index": "1"} | KUEUE, "db", "db", 1),
    "Deployment": ({"pod-template-hash": "5d8f7c9b6"}, "web-5d8f7c9b6", "web", None),
    "JobSet, first Job": (job_set("0", "3"), "llm-x7k2p-node-0", "llm/node", 3),
    "JobSet, third Job": (job_set("2", "3"), "llm-x7k2p-node-2", "llm/node", 11),
    "Kubeflow": (KUBEFLOW, "bert", "bert/worker", 2),
    "Kueue": (KUEUE, "", "sweep", 5),
    "Volcano": (VOLCANO, "mpi-b2c4d", "mpi/rank", 3),
    "KubeRay": (under("ray.io", cluster="tune-raycluster-h6x9q", group="gpu"), "tune", "tune/gpu", None),
    "Argo, a task": (argo(".load"), "etl", "etl/load", None),
    "Argo, a retry in a loop": (argo("[1].part(4:day:2027-01-01)(2)"), "etl", "etl/[1].part", 4),
    "Airflow": ({"dag_id": "sales", "task_id": "sum", "run_id": "a", "map_index": "6"}, "", "sales/sum", 6),
    "Airflow, not mapped": ({"dag_id": "sales", "task_id": "sum", "run_id": "a"}, "", "sales/sum", None),
    "a rank that is no number": (KUBEFLOW | {"training.kubeflow.org/replica-index": "-1"}, "", "bert/worker", None),
}


def pod_of(marks, owner):
    pod = make_pod({names.INPUTS: "s3://data/{index}"})
    pod["metadata"]["labels"] |= marks
    pod["metadata"]["ownerReferences"] = [{"name": owner, "controller": True}] if owner else []
    return pod


@pytest.mark.parametrize(("marks", "owner", "job_class", "index"), CASES.values(), ids=list(CASES))
def test_class_and_index(marks, owner, job_class, index):
    pod = pod_of(marks, owner)
    identity = identify(pod["metadata"], completions=4)
    assert (identity.job_class, identity.index, identity.executor) == (job_class, index, "ray.io/group" in marks)
    if index is None:
        with pytest.raises(ValueError, match="needs a pod with a rank"):
            check_marks(pod)
    else:
        check_marks(pod)


def test_admission_writes_the_class_and_the_index_on_the_pod():
    notes = admit(pod_of(VOLCANO, "mpi"), CIRCUMSTANCES)[0]["metadata"]["annotations"]
    assert (notes[names.JOB_CLASS], notes[names.INDEX]) == ("mpi/rank", "3")


def test_nested_loops_of_argo_have_distinct_ranks():
    assert identify({"annotations": argo(".outer(1:a).inner(2:b)")}).numbers == (1, 2)


def test_the_class_of_a_job():
    cron = [{"kind": "CronJob", "name": "nightly", "controller": True}]
    metas = [{"name": "nightly-1", "ownerReferences": cron}, {"name": "q-x7k2p", "generateName": "q-"}, {"name": "q-1"}]
    assert [class_of_job({"metadata": meta}) for meta in metas] == ["nightly", "q", "q-1"]


def test_generated_parts_of_a_name_go_and_chosen_ones_stay():
    chance = random.Random(0)
    for name in ("train", "train-large", "llama-3-70b", "etl-2027", "cafe-deadbeef"):
        letters = "".join(chance.choices("bcdfghjklmnpqrstvwxz2456789", k=5))
        for end in ("", f"-{letters}", "-1798761600", "-0f8fad5b-d9cb-469f-a165-70867728950e"):
            assert without_generated(name + end) == name
    assert without_generated("pi-3f2a9c7d81e04b55-driver") == "pi-driver"
