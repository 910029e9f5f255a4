"""What the agent asks of its node, beside a job whose quota, limits and class of service must still hold."""

import math

from kubernetes.utils import parse_quantity

from tierline.controller.manifests import common
from tierline.kube.kinds import Manifest


def agent_resources(theirs: Manifest, mounts: bool) -> Manifest:
    """A job that has CPU limits may need them for a quota, or to stay in the class Guaranteed."""
    request, limit = (96, 512) if mounts else (64, 256)
    ours, limits = common.resources(request * common.MIB, limit * common.MIB), theirs.get("limits") or {}
    if "cpu" not in limits:
        return ours
    requests = theirs.get("requests") or {}
    if "memory" in limits and all(
        parse_quantity(requests.get(name, limits[name])) == parse_quantity(limits[name]) for name in ("cpu", "memory")
    ):
        return {part: {**ours["limits"], "cpu": min("500m", limits["cpu"], key=parse_quantity)} for part in ours}
    # No more than the job's, which a LimitRange is known to allow, and no less than its own request.
    most = max(min("1", limits["cpu"], key=parse_quantity), ours["requests"]["cpu"], key=parse_quantity)
    return {**ours, "limits": {**ours["limits"], "cpu": most}}


def resize_pod(spec: Manifest, agent: Manifest, sign: int) -> None:
    """Add the agent's share to pod-level resources, or take it off. They cover all containers, and were the job's."""
    own = agent.get("resources") or {}
    requests, limits = own.get("requests") or {}, own.get("limits") or {}
    # Not its limit of CPU, which a LimitRange may fill in between two admissions.
    shares = {"requests": requests, "limits": {"cpu": requests.get("cpu", 0), "memory": limits.get("memory", 0)}}
    for part, share in shares.items():
        totals = (spec.get("resources") or {}).get(part) or {}
        for name, scale, unit in (("cpu", 1000, "m"), ("memory", 1, "")):
            if name in totals:
                total = parse_quantity(totals[name]) + sign * parse_quantity(share.get(name, 0))
                totals[name] = f"{math.ceil(total * scale)}{unit}"
