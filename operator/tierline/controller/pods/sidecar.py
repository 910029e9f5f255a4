"""Gives a pod its agent, and points the containers' S3 at it."""

import json
import re
from collections.abc import Collection, Iterable

from tierline.api import names
from tierline.controller.manifests import common
from tierline.controller.pods.agent_resources import agent_resources, resize_pod
from tierline.controller.pods.environment import Environment
from tierline.controller.pods.variables import (
    AGENT_URL,
    CACHE_BY_AGENT,
    ROLE_VARIABLES,
    STAND_IN_KEYS,
    cache_variables,
    fallbacks,
    names_of,
    plain,
    put_in,
)
from tierline.controller.settings import Settings
from tierline.kube.kinds import Manifest

CONTAINER = "tierline-agent"
_STATE_VOLUME, _STATE_FOLDER = "tierline-agent", "/var/lib/tierline"
# It hands AWS_ENDPOINT_URL to boto3 itself, which then looks at no other variable.
_KSERVE_DOWNLOADER = "storage-initializer"
_PASSED = re.compile("AWS_.*|S3_ENDPOINT_URL|(?i:(https?|no)_proxy)").fullmatch
_FILES_FOLDER = "/var/run/tierline"
# Linux takes no longer one.
_LONGEST_ARGUMENT = 128 * 1024 - 1
_NO_S3 = "--no-s3"
# What the job's envFrom may hold for its own image must not reach ours.
_SHIELDS = [
    plain("PATH", "/opt/venv/bin:/usr/local/bin:/usr/bin:/bin"),
    *({"name": name} for name in ("PYTHONPATH", "PYTHONHOME", "LD_PRELOAD", "LD_LIBRARY_PATH")),
]


def remove_agent(spec: Manifest) -> None:
    """That of an earlier admission, or of the pod that this one was copied from."""
    if agent := next((one for one in spec.get("initContainers", []) if one["name"] == CONTAINER), None):
        spec["initContainers"].remove(agent)
        resize_pod(spec, agent, -1)
        spec["volumes"] = [volume for volume in spec.get("volumes") or [] if volume["name"] != _STATE_VOLUME]


def add_agent(spec: Manifest, lead: Manifest, namespace: str, settings: Settings, mounts: bool) -> Manifest:
    """One that has nothing to do yet. With `mounts` it gets the memory to serve some."""
    user = (spec.get("securityContext") or {}).get("runAsUser")
    user = (lead.get("securityContext") or {}).get("runAsUser", user)  # who can read its token
    agent = {
        "name": CONTAINER,
        "image": settings.image,
        "imagePullPolicy": settings.image_pull_policy,
        "args": ["agent", _NO_S3],
        "restartPolicy": "Always",
        "lifecycle": {"postStart": {"exec": {"command": ["python", "-m", "tierline.agent.wait"]}}},
        "resources": agent_resources(spec.get("resources") or lead.get("resources") or {}, mounts),
        "securityContext": {
            **common.RESTRICTED,
            "runAsNonRoot": True,
            "runAsUser": user or common.DEFAULT_ID,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": [],
    }
    put_in(agent, cache_variables(namespace))
    resize_pod(spec, agent, +1)
    spec["initContainers"] = [agent, *spec.get("initContainers", [])]
    if settings.pull_secrets and {"name": names.PULL_SECRET} not in spec.setdefault("imagePullSecrets", []):
        spec["imagePullSecrets"].append({"name": names.PULL_SECRET})
    return agent


def add_arguments(agent: Manifest, arguments: Iterable[str]) -> None:
    """The kubelet would expand $(NAME) in them."""
    agent["args"] += [argument.replace("$", "$$") for argument in arguments]


def add_empty_dir(pod: Manifest, agent: Manifest, name: str, folder: str, size: str) -> None:
    """For the agent alone. It keeps no autoscaler from removing the node."""
    spec, annotations = pod["spec"], pod["metadata"]["annotations"]
    spec["volumes"] = [*(spec.get("volumes") or []), {"name": name, "emptyDir": {"sizeLimit": size}}]
    agent["volumeMounts"].append({"name": name, "mountPath": folder})
    listed = annotations.get(common.DISPOSABLE_VOLUMES, "").split(",")
    annotations[common.DISPOSABLE_VOLUMES] = ",".join(dict.fromkeys(filter(None, [*listed, name])))


def take_s3(pod: Manifest, agent: Manifest, lead: Environment, granted: Collection[str], routes: str) -> None:
    """The agent acts as `lead`, which must not be pointed at it yet. A `ValueError` refuses the pod."""
    files, mounts = _files(lead, pod["spec"])
    hidden = names_of(agent["env"] + files + _SHIELDS)
    own = [
        one for one in lead.container.get("env") or [] if one["name"] not in hidden and one.get("value") != AGENT_URL
    ]
    shared = [one for one in own if _PASSED(one["name"])]
    while used := [one for one in own if one not in shared and f"$({one['name']})" in json.dumps([shared, mounts])]:
        shared += used
    agent["env"] += [*(one for one in own if one in shared), *files]
    if sources := lead.container.get("envFrom"):
        agent["envFrom"] = sources
        agent["env"] += _SHIELDS
    agent["volumeMounts"] += mounts
    add_empty_dir(pod, agent, _STATE_VOLUME, _STATE_FOLDER, "16Mi")
    if len((table := f"--routes={routes}").encode()) > _LONGEST_ARGUMENT:
        raise ValueError(
            "the agent cannot be told of so many Datasets with an ALW pool; use fewer, with wider prefixes"
        )
    agent["args"].remove(_NO_S3)
    add_arguments(agent, [f"--state-dir={_STATE_FOLDER}", table, *(f"--dataset={name}" for name in sorted(granted))])
    agent["lifecycle"]["postStart"]["exec"]["command"].append(str(names.AGENT_PORT))


def point_at_agent(one: Environment) -> None:
    has = one.variables.keys()
    endpoints = ["AWS_ENDPOINT_URL_S3", "S3_ENDPOINT_URL", *(has & {"AWS_ENDPOINT"})]
    # Otherwise it stays, since it is for every service.
    if one.name == _KSERVE_DOWNLOADER and "AWS_ENDPOINT_URL" in has and has.isdisjoint(ROLE_VARIABLES):
        endpoints.append("AWS_ENDPOINT_URL")
    ours = [*CACHE_BY_AGENT, plain("AWS_ALLOW_HTTP", "true"), *(plain(name, AGENT_URL) for name in endpoints)]
    put_in(one.container, ours if one.identity else ours + STAND_IN_KEYS + fallbacks(has))


def spare_loopback(one: Environment) -> None:
    """Or the job would ask its proxy for the agent."""
    has = one.variables
    if not any(name.lower() == "http_proxy" for name in has):
        return
    env = one.container["env"] = one.container.get("env") or []
    for name in [name for name in ("NO_PROXY", "no_proxy") if name in has] or ["NO_PROXY", "no_proxy"]:
        if {"127.0.0.1", "*"}.isdisjoint(has.get(name, "").split(",")):
            last: Manifest = next((variable for variable in reversed(env) if variable["name"] == name), {})
            if last.get("value"):
                last["value"] += ",127.0.0.1"
            else:
                env.append(plain(name, f"$({name}),127.0.0.1" if name in has else "127.0.0.1"))


def _files(lead: Environment, spec: Manifest) -> tuple[list[Manifest], list[Manifest]]:
    """Variables and mounts for the files that hold an identity. They move, since the agent may not enter `/root`."""
    variables, mounts = [], []

    def read_only(mount: Manifest, path: str) -> Manifest:
        kept: Manifest = {name: mount[name] for name in ("name", "subPath", "subPathExpr") if name in mount}
        return {**kept, "mountPath": path, "readOnly": True}

    for variable, path in lead.files.items():
        if mount := lead.mount_of(path):
            mounts.append(read_only(mount, folder := f"{_FILES_FOLDER}/{variable.lower()}"))
            variables.append(plain(variable, folder + path[len(mount["mountPath"].rstrip("/")) :].replace("$", "$$")))
    # A path that is not in the pod's spec cannot be moved, so tokens are also where the job has them.
    tokens = {
        volume["name"]
        for volume in spec.get("volumes") or []
        if any("serviceAccountToken" in source for source in (volume.get("projected") or {}).get("sources") or [])
    }
    theirs = lead.container.get("volumeMounts") or []
    return variables, mounts + [read_only(mount, mount["mountPath"]) for mount in theirs if mount["name"] in tokens]
