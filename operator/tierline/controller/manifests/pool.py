"""What a BurstBufferPool is made of."""

import base64
from collections.abc import Iterable

from tierline.api import names
from tierline.api.resources import BurstBufferPool
from tierline.burstbuffer.memcached import auth_file, server_flags, tls_file, tls_flags
from tierline.controller.manifests import common
from tierline.controller.manifests.identity import add_identity
from tierline.controller.manifests.resources import resources
from tierline.controller.pools.state import pod_name, workload_name
from tierline.controller.reconcile.namespace_state import NamespaceState
from tierline.kube import kinds
from tierline.kube.daemon_proxy import service_address
from tierline.kube.kinds import Manifest
from tierline.messages.config import Shard

POOL_LABEL = f"{names.GROUP}/pool"
MEMCACHED_PORT = 11211
JOURNAL = "journal"
_JOURNAL_FOLDER = "/var/lib/tierline/journal"
_AUTH_FOLDER = "/etc/memcached"


def marks(pool: str) -> dict[str, str]:
    return {**common.labels(names.BUFFER), POOL_LABEL: pool}


def addresses(namespace: str, pool: str, count: int) -> list[Shard]:
    hosts = [f"{pod_name(pool, ordinal)}.{workload_name(pool)}" for ordinal in range(count)]
    return [
        Shard(flusher=service_address(host, namespace), memcached=service_address(host, namespace, MEMCACHED_PORT))
        for host in hosts
    ]


def auth_secret(state: NamespaceState) -> Manifest:
    files = {"auth": auth_file(state.key).encode(), "tls.pem": tls_file(state.key)}
    data = {name: base64.b64encode(content).decode() for name, content in files.items()}
    return common.owned(kinds.SECRET, state, names.BUFFER_AUTH_SECRET, common.labels(names.BUFFER), data=data)


def service(state: NamespaceState, pool: str) -> Manifest:
    # Shards must find one another in order to become ready.
    ports = {"rpc": names.RPC_PORT, "memcached": MEMCACHED_PORT}
    return common.service(
        state, workload_name(pool), marks(pool), ports, clusterIP="None", publishNotReadyAddresses=True
    )


def disruption_budget(state: NamespaceState, pool: str, spare: bool) -> Manifest:
    spec = {
        "selector": {"matchLabels": marks(pool)},
        "maxUnavailable": int(spare),
        "unhealthyPodEvictionPolicy": "AlwaysAllow",
    }
    return common.owned(kinds.DISRUPTION_BUDGET, state, workload_name(pool), marks(pool), spec=spec)


def network_policy(state: NamespaceState, pool: str) -> Manifest:
    """The flusher's port stays open, for probes, scrapes and the API server's proxy. Its calls need the key."""
    daemons = [{"podSelector": {"matchLabels": one}} for one in (common.labels(names.SLAVE), marks(pool))]
    spec = {
        "podSelector": {"matchLabels": marks(pool)},
        "policyTypes": ["Ingress"],
        "ingress": [
            {"ports": [{"protocol": "TCP", "port": MEMCACHED_PORT}], "from": daemons},
            {"ports": [{"protocol": "TCP", "port": names.RPC_PORT}]},
        ],
    }
    return common.owned(kinds.NETWORK_POLICY, state, workload_name(pool), marks(pool), spec=spec)


def journal_claim(pool: BurstBufferPool) -> Manifest:
    """The spec of each shard's claim."""
    journal = pool.spec.journal
    spec = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": str(journal.capacity)}}}
    return spec | ({"storageClassName": journal.storage_class_name} if journal.storage_class_name else {})


def stateful_set(
    state: NamespaceState, pool: BurstBufferPool, count: int, claim: Manifest | None, origin_claims: Iterable[str]
) -> Manifest:
    """With no `claim` the journals go with their pods, and so are never used for writes."""
    labels = marks(pool.name)
    volumes, mounts = common.origin_volumes(dict.fromkeys(origin_claims, True))
    volumes.append({"name": "auth", "secret": {"secretName": names.BUFFER_AUTH_SECRET}})
    volumes += [] if claim else [{"name": JOURNAL, "emptyDir": {}}]
    # Preferred only: a local claim ties its pod to a node, where a requirement could keep it pending for ever.
    apart = {"topologyKey": "kubernetes.io/hostname", "labelSelector": {"matchLabels": labels}}
    avoided = {"preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 100, "podAffinityTerm": apart}]}
    # A journal can take a write at any moment after an autoscaler has looked, so its node is never offered.
    eviction = {common.SAFE_TO_EVICT: "false"} if claim else {common.DISPOSABLE_VOLUMES: f"tmp,{JOURNAL}"}
    template = common.pod_template(
        state,
        "buffer",
        labels,
        # Memcached reads its password and its certificate only when it starts.
        {f"{names.GROUP}/auth": common.digest(auth_file(state.key)), **eviction},
        [_flusher(state, pool, claim is not None, mounts), _memcached(state, pool)],
        volumes,
        common.security_context(state, state.origins, own_volumes=claim is not None),
        affinity={"podAntiAffinity": avoided},
        topologySpreadConstraints=[{**apart, "maxSkew": 1, "whenUnsatisfiable": "ScheduleAnyway"}],
        tolerations=common.tolerations(state, "buffer"),
        terminationGracePeriodSeconds=40,
    )
    add_identity(template, state, pool.name)
    spec = {
        "replicas": count,
        "serviceName": workload_name(pool.name),
        "podManagementPolicy": "Parallel",
        "revisionHistoryLimit": 2,
        "selector": {"matchLabels": labels},
        "template": template,
        **({"volumeClaimTemplates": [{"metadata": {"name": JOURNAL}, "spec": claim}]} if claim else {}),
    }
    return common.workload(kinds.STATEFUL_SET, state, "buffer", workload_name(pool.name), spec)


def _flusher(state: NamespaceState, pool: BurstBufferPool, durable: bool, mounts: list[Manifest]) -> Manifest:
    args = ["flusher", f"--pool={pool.name}", "--shard=$(POD_NAME)", f"--journal={_JOURNAL_FOLDER}"]
    container = common.daemon_container(
        state,
        "flusher",
        [*args, *(["--durable"] if durable else [])],
        resources(state, "buffer"),
        [{"name": JOURNAL, "mountPath": _JOURNAL_FOLDER}, *mounts],
    )
    return {**container, "env": [*container["env"], common.from_field("POD_NAME", "metadata.name")]}


def _memcached(state: NamespaceState, pool: BurstBufferPool) -> Manifest:
    # Its limit covers items only, not connections or its hash table.
    memory = pool.spec.memory * 11 // 10
    flags = [f"--port={MEMCACHED_PORT}", f"--auth-file={_AUTH_FOLDER}/auth", *server_flags(pool.spec.memory)]
    flags += tls_flags(f"{_AUTH_FOLDER}/tls.pem") if state.values.encryption else []
    return {
        "name": "memcached",
        "image": state.settings.memcached_image,
        "imagePullPolicy": "IfNotPresent",
        "command": ["memcached", *flags, "--conn-limit=4096"],
        "ports": [{"name": "memcached", "containerPort": MEMCACHED_PORT}],
        "resources": resources(state, "memcached", memory),
        "securityContext": common.RESTRICTED,
        "volumeMounts": [{"name": "auth", "mountPath": _AUTH_FOLDER, "readOnly": True}],
    }
