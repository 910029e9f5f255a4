"""What a namespace has one of: its key, configuration, account, master and prefetcher."""

import base64
import json
from collections.abc import Iterable, Mapping

from tierline.api import names
from tierline.api.tier import CacheTierSpec
from tierline.controller.daemon_values import Role
from tierline.controller.manifests import common
from tierline.controller.manifests.resources import resources
from tierline.controller.reconcile.namespace_state import NamespaceState, PoolsPlan
from tierline.kube import kinds
from tierline.kube.daemon_proxy import secret_text, service_address
from tierline.kube.kinds import Manifest
from tierline.messages.config import Config

_SHARED = common.labels("shared")
_REGISTRIES = ".dockerconfigjson"
# Component: its Deployment's and Service's name, and its role, which is also its command.
SINGLETONS: dict[str, tuple[str, Role]] = {
    names.MASTER: (names.MASTER_SERVICE, "master"),
    names.PREFETCHER: (names.PREFETCHER_SERVICE, "prefetcher"),
}


def daemons_config(
    state: NamespaceState,
    tiers: Mapping[str, CacheTierSpec],
    pools: PoolsPlan,
    cordoned: Iterable[str] = (),
    growing: Iterable[str] = (),
) -> Config:
    datasets = state.origins.datasets | pools.datasets
    earlier = state.published.datasets if state.published else {}
    for name in pools.held.keys() & datasets.keys() & earlier.keys():
        # Writes that were acknowledged must still reach the origin after its Secret has been deleted.
        if datasets[name].spec.origin == earlier[name].spec.origin:
            datasets[name] = datasets[name].with_access_of(earlier[name])
    return Config(
        namespace=state.namespace,
        key=state.key,
        encryption=state.values.encryption,
        master=service_address(names.MASTER_SERVICE, state.namespace),
        prefetcher=service_address(names.PREFETCHER_SERVICE, state.namespace),
        peers=[service_address(names.PEERS_SERVICE, state.namespace)],
        tiers=dict(tiers),
        datasets=dict(sorted(datasets.items())),
        pools=pools.config,
        replication={name: policy.spec for name, policy in sorted(state.policies.items())},
        cordoned=sorted(cordoned),
        growing=sorted(growing),
    )


def key_secret(state: NamespaceState) -> Manifest:
    return _secret(state, names.KEY_SECRET, names.KEY_FIELD, state.key)


def config_secret(state: NamespaceState, config: Config) -> Manifest:
    return _secret(state, names.CONFIG_SECRET, names.CONFIG_FIELD, config.model_dump_json(exclude_none=True))


def pull_secret(state: NamespaceState, sources: Iterable[Manifest | None]) -> Manifest:
    """The registries of all the release's pull secrets, in one."""
    registries = {}
    for source in sources:
        registries.update(json.loads(secret_text(source, _REGISTRIES) or "{}").get("auths", {}))
    secret = _secret(state, names.PULL_SECRET, _REGISTRIES, json.dumps({"auths": registries}))
    return {**secret, "type": "kubernetes.io/dockerconfigjson"}


def _secret(state: NamespaceState, name: str, field: str, text: str) -> Manifest:
    return common.owned(kinds.SECRET, state, name, _SHARED, data={field: base64.b64encode(text.encode()).decode()})


def learned_state(state: NamespaceState) -> list[Manifest]:
    """Its pages belong to the daemons that write them."""
    return [common.owned(kinds.CONFIG_MAP, state, name, _SHARED) for name in names.LEARNED_CONFIGMAPS]


def daemon_account(state: NamespaceState) -> list[Manifest]:
    name = names.DAEMON_ACCOUNT
    rules = [
        {"apiGroups": [""], "resources": [plural], "resourceNames": list(only), "verbs": verbs}
        for plural, only, verbs in (
            ("secrets", [names.CONFIG_SECRET], ["get", "list", "watch"]),
            ("configmaps", names.LEARNED_CONFIGMAPS, ["get", "patch"]),
        )
    ]
    role = {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": name}
    account = {"kind": "ServiceAccount", "name": name, "namespace": state.namespace}
    return [
        common.owned(kinds.SERVICE_ACCOUNT, state, name, _SHARED),
        common.owned(kinds.ROLE, state, name, _SHARED, rules=rules),
        common.owned(kinds.ROLE_BINDING, state, name, _SHARED, roleRef=role, subjects=[account]),
    ]


def singleton(state: NamespaceState, component: str) -> list[Manifest]:
    """The master or the prefetcher, with its Service."""
    name, role = SINGLETONS[component]
    marks = common.labels(component)
    container = common.daemon_container(state, component, [role], resources(state, role))
    # Its state is soft, so it leaves a dead node at once, not after the usual five minutes.
    restless = [
        {"key": f"node.kubernetes.io/{taint}", "operator": "Exists", "effect": "NoExecute", "tolerationSeconds": 5}
        for taint in ("not-ready", "unreachable")
    ]
    spec = {
        "replicas": 1,
        # Two at a time would give conflicting orders.
        "strategy": {"type": "Recreate"},
        "revisionHistoryLimit": 2,
        "selector": {"matchLabels": marks},
        "template": common.pod_template(
            state,
            role,
            marks,
            {common.DISPOSABLE_VOLUMES: "tmp"},
            [container],
            tolerations=[*restless, *common.tolerations(state, role)],
            terminationGracePeriodSeconds=10,
        ),
    }
    return [
        common.service(state, name, marks, {"rpc": names.RPC_PORT}),
        common.workload(kinds.DEPLOYMENT, state, role, name, spec),
    ]
