import pytest

from tierline.controller.manifests.common import PROTOCOL
from tierline.controller.reconcile.protocol_change import left_behind


def workload(annotations=PROTOCOL, observed=2):
    return {
        "metadata": {"uid": "set", "generation": 2},
        "spec": {"template": {"metadata": {"annotations": annotations}}},
        "status": {"observedGeneration": observed},
    }


def pod(owner="set", **metadata):
    return {"metadata": {"name": "pod", "ownerReferences": [{"uid": owner}], **metadata}}


CASES = {
    "from before there was a mark": (workload(), pod(), ["pod"]),
    "with another mark": (workload(), pod(annotations=dict.fromkeys(PROTOCOL, "1")), ["pod"]),
    "today's": (workload(), pod(annotations=PROTOCOL), []),
    "ending already": (workload(), pod(deletionTimestamp="2026-01-01T00:00:00Z"), []),
    "its workload's change was refused": (workload({}), pod(), []),
    "its controller has not seen the change": (workload(observed=1), pod(), []),
    "a Deployment's": (workload(), pod("replica-set"), []),
}


@pytest.mark.parametrize(("owner", "one", "expected"), CASES.values(), ids=list(CASES))
def test_a_pod_is_replaced_only_if_it_is_old_and_its_successor_will_not_be(owner, one, expected):
    assert left_behind([owner], [one]) == expected
