"""For `tierline doctor`: pods whose reads cross the network, wherever their data is cached."""

from collections.abc import Iterator

from tierline.cli.cluster.doctor_facts import Facts, has_ended
from tierline.controller.pods.sidecar import CONTAINER
from tierline.kube.kinds import Manifest
from tierline.messages import master

_READS = "reads from another node's slave"


def strays(facts: Facts) -> Iterator[tuple[Manifest, str, str]]:
    """Each with its subject, a message and the fix."""
    if not isinstance(facts.cache, master.Status):
        return
    served = {slave.node for slave in facts.cache.slaves}
    for pod in facts.pods:
        if pod["metadata"].get("uid") not in facts.cache.strays or has_ended(pod):
            continue
        agent = [one for one in pod["spec"].get("initContainers", []) if one.get("name") == CONTAINER]
        if pod["spec"].get("nodeName") not in served:
            fix = "let a CacheTier's nodeSelector and tolerations take in its node"
            yield pod, f"{_READS}, since its own node has none that runs", fix
        elif agent and "--no-s3" not in agent[0]["args"]:
            fix = f"if it lasts for minutes, see `kubectl -n {facts.namespace} logs POD -c {CONTAINER}`"
            yield pod, f"{_READS}, since its agent did not reach its own", fix
        else:
            yield pod, f"{_READS} in plain text, since the network did not honour PreferSameNode", "set inject: agent"
