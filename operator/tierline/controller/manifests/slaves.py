"""The cache-slaves' DaemonSets and Services."""

import json
import math
from collections.abc import Iterable, Mapping

from tierline.api import names
from tierline.api.tier import MOST_SMALL_BLOCKS, SMALL_BLOCKS, CacheTierSpec
from tierline.controller.daemon_values import amount
from tierline.controller.manifests import common
from tierline.controller.manifests.identity import add_identity
from tierline.controller.manifests.resources import MIB, resources
from tierline.controller.reconcile.namespace_state import NamespaceState
from tierline.controller.reconcile.node_groups import TYPICAL_NODE, SlaveGroup, host_folder
from tierline.controller.scratch import janitor_container
from tierline.controller.status.workloads import is_ready
from tierline.kube.kinds import DAEMON_SET, Manifest
from tierline.messages.master import BLOCK_SIZE, HAND_OVER_SECONDS

GROUP_LABEL = f"{names.GROUP}/slave-group"
# On a slave: the capacities that its memory limit was sized for.
_SIZED_FOR = f"{names.GROUP}/memory-tiers"
# What a slave keeps in memory for a block on disk, and the steps in which it gets that, since each means a restart.
_BLOCK_MEMORY, _INDEX_STEP = 1200, 256 * MIB
_FIXED_NEEDS, _LEAST_TRANSIT = 512 * MIB, 80 * MIB
_USUAL_SMALL_OBJECT = 100 * 1024
TIERS_FOLDER = "/var/lib/tierline/tiers"
# The owner and the folders arrive as arguments, so nothing in them is read as shell syntax.
_HAND_OVER = 'for folder; do [ "$(stat -c %u:%g "$folder")" = "$0" ] || chown -R "$0" "$folder" || exit; done'


def slave_services(state: NamespaceState) -> list[Manifest]:
    slaves = common.labels(names.SLAVE)
    ports = {"s3": names.S3_PORT, "rpc": names.RPC_PORT}
    return [
        common.service(state, names.ENDPOINT_SERVICE, slaves, ports, trafficDistribution="PreferSameNode"),
        # With the master away, a write must reach every slave that may hold the key, ready or not.
        common.service(state, names.PEERS_SERVICE, slaves, ports, clusterIP="None", publishNotReadyAddresses=True),
    ]


def slave_daemon_set(state: NamespaceState, group: SlaveGroup) -> Manifest:
    marks = {**common.labels(names.SLAVE), GROUP_LABEL: group.name}
    disks = {name: tier for name, tier in group.tiers.items() if tier.medium != "Memory"}
    origin_volumes, origin_mounts = common.origin_volumes(state.origins.claims)
    provisioned = any(tier.volume and tier.volume.storage_class_name for tier in disks.values())
    on_host = [name for name, tier in disks.items() if tier.host_path]
    security = common.security_context(state, state.origins, own_volumes=provisioned, host_folders=bool(on_host))
    template = common.pod_template(
        state,
        "slave",
        marks,
        {_SIZED_FOR: json.dumps(_memory_tiers(group))},
        [_slave(state, group, [*map(_mount, disks), *origin_mounts])],
        [*(_volume(state, name, tier) for name, tier in disks.items()), *origin_volumes],
        security,
        affinity=_affinity(group),
        tolerations=group.tolerations,
        terminationGracePeriodSeconds=45 + int(HAND_OVER_SECONDS),
    )
    if on_host:
        template["spec"]["initContainers"] = [_hand_over(state, on_host, "{runAsUser}:{runAsGroup}".format(**security))]
        template["spec"]["containers"].append(janitor_container(state, [_mount(name) for name in on_host]))
    add_identity(template, state)
    spec = {
        "selector": {"matchLabels": marks},
        # Other nodes' slaves answer for one that is being replaced.
        "updateStrategy": {"type": "RollingUpdate", "rollingUpdate": {"maxUnavailable": "10%", "maxSurge": 0}},
        "minReadySeconds": 2,
        "revisionHistoryLimit": 2,
        "template": template,
    }
    made = common.workload(DAEMON_SET, state, "slave", group.name, spec)
    if group.typical:
        made["metadata"]["annotations"] = {TYPICAL_NODE: group.typical}
    return made


def with_tolerations(state: NamespaceState, tiers: Mapping[str, CacheTierSpec]) -> dict[str, CacheTierSpec]:
    """Every tier has the tolerations that the chart's values give the slaves."""
    more = state.values_of("slave").tolerations
    return {name: tier.model_copy(update={"tolerations": [*tier.tolerations, *more]}) for name, tier in tiers.items()}


def within_limits(tiers: Mapping[str, CacheTierSpec], pods: Iterable[Manifest]) -> dict[str, CacheTierSpec]:
    """A memory tier grows only once every running slave has the memory limit for it."""
    allowed = dict(tiers)
    for name, capacity in _outgrown(tiers, filter(is_ready, pods)).items():
        allowed[name] = allowed[name].model_copy(update={"capacity": capacity})
    return allowed


def growing_tiers(tiers: Mapping[str, CacheTierSpec], pods: Iterable[Manifest]) -> list[str]:
    """A slave that is stopping counts, since it is the one that needs to know."""
    return sorted(_outgrown(tiers, pods))


def _outgrown(tiers: Mapping[str, CacheTierSpec], pods: Iterable[Manifest]) -> dict[str, int]:
    """The memory tiers that some slave was made too small for, each with the least capacity."""
    least: dict[str, int] = {}
    for pod in pods:
        for name, capacity in json.loads(pod["metadata"].get("annotations", {}).get(_SIZED_FOR, "{}")).items():
            if name in tiers and capacity < least.get(name, tiers[name].capacity):
                least[name] = capacity
    return least


def _memory_tiers(group: SlaveGroup) -> dict[str, int]:
    return {name: tier.capacity for name, tier in group.tiers.items() if tier.medium == "Memory"}


def _slave(state: NamespaceState, group: SlaveGroup, mounts: list[Manifest]) -> Manifest:
    args = ["slave", "--listen", f":{names.S3_PORT}"]
    for name, tier in group.tiers.items():
        args += ["--tier", name if tier.medium == "Memory" else f"{name}={TIERS_FOLDER}/{name}"]
    if any(tier.medium != "Memory" for tier in group.tiers.values()):
        # /tmp is an emptyDir, so the kubelet has put it on its own disk.
        args += ["--node-disk=/tmp", f"--min-free-percent={state.values.min_free_percent}"]
    held = sum(_memory_tiers(group).values())
    disk, usual, most = sum(tier.capacity for tier in group.tiers.values() if _on_empty_dir(tier)), 0, 0
    for name, tier in group.tiers.items():
        if tier.medium != "Memory":
            count, request, limit = _index_size(tier)
            args.append(f"--small-blocks={name}={count}")
            usual, most = usual + request, most + limit
    args.append(f"--transit-memory={_transit_memory(state) // MIB}Mi")
    needs = resources(state, "slave", held + usual, held // 20 + most - usual, disk)
    container = common.daemon_container(state, names.SLAVE, args, needs, mounts)
    container["ports"].append({"name": "s3", "containerPort": names.S3_PORT})
    # Go on answering until every node's proxy has stopped sending clients here.
    container["lifecycle"] = {"preStop": {"sleep": {"seconds": 3}}}
    return container


def _transit_memory(state: NamespaceState) -> int:
    """Blocks on their way in get half of what a slave has beyond its tiers and its fixed needs."""
    own = int(amount(resources(state, "slave")["limits"]["memory"]))
    return _LEAST_TRANSIT + max(0, own - _FIXED_NEEDS) // 2


def _on_empty_dir(tier: CacheTierSpec) -> bool:
    return tier.medium != "Memory" and not (tier.host_path or (tier.volume and tier.volume.storage_class_name))


def _index_size(tier: CacheTierSpec) -> tuple[int, int, int]:
    """The small objects that a disk may hold, and the memory for its index: with usual ones, and at most."""
    steps = math.ceil((tier.small_blocks - SMALL_BLOCKS) * _BLOCK_MEMORY / _INDEX_STEP)
    count = min(MOST_SMALL_BLOCKS, SMALL_BLOCKS + steps * _INDEX_STEP // _BLOCK_MEMORY)
    whole = tier.capacity // BLOCK_SIZE * _BLOCK_MEMORY // _INDEX_STEP
    usual = min(steps + whole, tier.capacity // _USUAL_SMALL_OBJECT * _BLOCK_MEMORY // _INDEX_STEP)
    return count, usual * _INDEX_STEP, (steps + whole) * _INDEX_STEP


def _hand_over(state: NamespaceState, tiers: list[str], owner: str) -> Manifest:
    """The kubelet makes a hostPath folder for root, and fsGroup does not apply to it."""
    mounts = [_mount(name) for name in tiers]
    powers = {"drop": ["ALL"], "add": ["CHOWN", "DAC_OVERRIDE"]}
    return {
        "name": "hand-over",
        "image": state.settings.image,
        "imagePullPolicy": state.settings.image_pull_policy,
        "command": ["sh", "-c", _HAND_OVER, owner, *(mount["mountPath"] for mount in mounts)],
        "resources": resources(state, "janitor", slack=256 * MIB),
        "securityContext": {**common.RESTRICTED, "runAsNonRoot": False, "runAsUser": 0, "capabilities": powers},
        "volumeMounts": mounts,
    }


def _mount(tier: str) -> Manifest:
    return {"name": f"tier-{common.digest(tier)}", "mountPath": f"{TIERS_FOLDER}/{tier}"}


def _volume(state: NamespaceState, name: str, tier: CacheTierSpec) -> Manifest:
    source: Manifest = {"emptyDir": {}}
    if tier.host_path:
        source = {"hostPath": {"path": host_folder(state.namespace, name, tier), "type": "DirectoryOrCreate"}}
    elif tier.volume and tier.volume.storage_class_name:
        # The file system and the blocks' checksums need room too.
        size = tier.capacity + tier.capacity // 10 + 64 * MIB
        claim = {
            "accessModes": ["ReadWriteOnce"],
            "storageClassName": tier.volume.storage_class_name,
            "resources": {"requests": {"storage": f"{size // MIB}Mi"}},
        }
        source = {"ephemeral": {"volumeClaimTemplate": {"spec": claim}}}
    return {"name": _mount(name)["name"], **source}


def _affinity(group: SlaveGroup) -> Manifest:
    required = "requiredDuringSchedulingIgnoredDuringExecution"
    # A node that changes groups gets its new slave only when the old one has gone.
    apart = {"labelSelector": {"matchLabels": common.labels(names.SLAVE)}, "topologyKey": "kubernetes.io/hostname"}
    where = {"nodeAffinity": {required: {"nodeSelectorTerms": group.terms}}} if group.terms else {}
    return {**where, "podAntiAffinity": {required: [apart]}}
