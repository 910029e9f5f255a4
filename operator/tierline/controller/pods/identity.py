"""Whom a pod's agent acts as, and for which containers.

A container that the agent cannot stand in for keeps its S3 as it is: it is then no faster, but gets the same answers.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from tierline.api import names
from tierline.api.origin_names import normal_endpoint
from tierline.controller.pods.environment import HOME_FILES, Environment
from tierline.kube.kinds import Manifest

_DEFAULT_CONTAINER = "kubectl.kubernetes.io/default-container"
# A client makes a host name of such a bucket, and so never reaches the agent.
_ACCESS_POINT = re.compile(r"arn:aws[-a-z]*:s3[-a-z]*:[-a-z0-9]*:[0-9]*:(accesspoint|outpost)[/:]")
_TRUE, _FALSE, _ANY = (re.compile(pattern, re.I | re.S).fullmatch for pattern in ("true", "false|0", ".+"))
# The SDKs refuse the first three beside an endpoint of ours, or drop them. The rest are KServe's, and mean nothing to
# the agent.
_UNSERVED = {
    "AWS_USE_FIPS_ENDPOINT": _TRUE,
    "AWS_USE_DUALSTACK_ENDPOINT": _TRUE,
    "S3_USE_ACCELERATE": _TRUE,
    "S3_VERIFY_SSL": _FALSE,
    "STORAGE_CONFIG": _ANY,
    "CA_BUNDLE_CONFIGMAP_NAME": _ANY,
}


@dataclass(frozen=True)
class Casting:
    """The agent acts as `lead` for the containers `served`. With none of those, it takes no S3."""

    lead: Environment
    served: list[Environment] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def cast(pod: Manifest, containers: Sequence[Environment], namespace: str) -> Casting:
    """`containers` has the init containers last. A `ValueError` refuses the pod."""
    lead = _lead(pod["metadata"].get("annotations") or {}, containers)
    if obstacle := _pod_obstacle(pod["spec"]) or _obstacle(lead):
        return untouched(lead, obstacle)
    casting = Casting(lead)
    for one in containers:
        if not (why := _obstacle(one) or _difference(one, lead, namespace)):
            casting.served.append(one)
        elif one.identity or one.endpoint:
            casting.warnings.append(f"the S3 requests of {one.name} go past the cache, since {why}")
    return casting


def untouched(lead: Environment, why: str) -> Casting:
    return Casting(lead, warnings=[f"the pod's S3 requests go past the cache, since {why}"])


def _lead(annotations: dict[str, str], containers: Sequence[Environment]) -> Environment:
    by_name = {one.name: one for one in containers}
    if (name := annotations.get(names.IDENTITY_FROM)) is not None:
        if name not in by_name:
            raise ValueError(f"{names.IDENTITY_FROM} must be one of {', '.join(by_name)}, not {name[:80]!r}")
        return by_name[name]
    having = [one for one in containers if one.identity]
    default = by_name.get(annotations.get(_DEFAULT_CONTAINER, ""))
    # A mesh marks a model server as the default, though only the container that fetches its model has keys.
    if default and len(having) != 1:
        return default
    return next(iter(having or [one for one in containers if one.endpoint] or containers))


def _pod_obstacle(spec: Manifest) -> str | None:
    if spec.get("hostNetwork"):
        return "with hostNetwork all on its node could use its agent"
    if spec.get("dnsPolicy") == "Default":
        return "with dnsPolicy: Default its agent could not find the slaves"
    if "windows" in ((spec.get("os") or {}).get("name"), (spec.get("nodeSelector") or {}).get("kubernetes.io/os")):
        return "the agent does not run on Windows"
    for container in (*spec.get("initContainers", []), *spec["containers"]):
        if any(port.get("containerPort") == names.AGENT_PORT for port in container.get("ports") or []):
            return f"{container['name']} has the port {names.AGENT_PORT}, which the agent needs"
    return None


def _obstacle(one: Environment) -> str | None:
    for variable, is_on in _UNSERVED.items():
        if is_on(one.variables.get(variable, "")):
            return f"{one.name} sets {variable}, which does not work through the agent"
    if any(map(_ACCESS_POINT.search, one.words)):
        return f"{one.name} names an access point by its ARN; use its alias"
    for variable, path in one.files.items():
        if not one.mount_of(path):
            what = "CA bundle" if variable == "AWS_CA_BUNDLE" else variable
            return f"the agent cannot read the {what} of {one.name}; mount that file from a volume"
    if "AWS_PROFILE" in one.variables and not one.files.keys() & HOME_FILES:
        return f"the agent cannot read the AWS_PROFILE of {one.name}; mount ~/.aws from a volume"
    return None


def _difference(one: Environment, lead: Environment, namespace: str) -> str | None:
    remedy = f"{names.IDENTITY_FROM} chooses whom the agent acts as"
    if one.identity and one.identity != lead.identity:
        return f"its credentials are not those of {lead.name}; {remedy}"
    same_server = normal_endpoint(one.endpoint, namespace) == normal_endpoint(lead.endpoint, namespace)
    if (one.identity or one.endpoint) and not same_server:
        return f"its endpoint is not that of {lead.name}; {remedy}"
    return None
