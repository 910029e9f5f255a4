"""Which nodes get which tiers, and the DaemonSets that this takes.

The nodes that match the same tiers' selectors are a class. It has one DaemonSet, selected by those labels, even while
it has no node, so that an autoscaler counts its slave. That DaemonSet has the tiers that tolerate the taints of a
typical node of the class, which it records. Nothing can select by taints, so nodes that get other tiers than the
typical one are selected by their node pool's label, or failing that one by one. A typical node restarts no other slave
when it joins or leaves.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

import msgspec

from tierline.api import names
from tierline.api.resources import CacheTier
from tierline.api.status import Reason
from tierline.api.tier import CacheTierSpec, Toleration
from tierline.controller.manifests.common import digest
from tierline.controller.status.report import Verdict
from tierline.kube.kinds import Manifest

SLAVE_NAME = "tierline-slave"
_FOLDER_SUFFIX = ".tier"
_SECURITY_LABEL = "pod-security.kubernetes.io/enforce"
TYPICAL_NODE = f"{names.GROUP}/typical-node"
_HOSTNAME = "kubernetes.io/hostname"
# A node pool's nodes have the same taints.
_POOL_LABELS = (
    "karpenter.sh/nodepool",
    "eks.amazonaws.com/nodegroup",
    "cloud.google.com/gke-nodepool",
    "kubernetes.azure.com/agentpool",
)
# Autoscalers cordon by these.
_BEING_REMOVED = ("ToBeDeletedByClusterAutoscaler", "karpenter.sh/disrupted")
# Taints that begin so tell of passing states: a node that is starting, ailing or being removed. They change no group.
_PASSING = (
    "node.kubernetes.io/",
    "node.cloudprovider.kubernetes.io/",
    *_BEING_REMOVED,
    "startup-taint.cluster-autoscaler.kubernetes.io/",
    "status-taint.cluster-autoscaler.kubernetes.io/",
    "karpenter.sh/unregistered",
    "node.cilium.io/agent-not-ready",
    "ebs.csi.aws.com/agent-not-ready",
    "efs.csi.aws.com/agent-not-ready",
)
# Another node becomes the typical one only if that saves more DaemonSets than this, since slaves restart for it.
_WORTH_A_RESTART = 3

Label = tuple[str, str]
Selector = tuple[Label, ...]
# Key, value and effect of those that keep pods away.
Taints = tuple[tuple[str, str, str], ...]


@dataclass(frozen=True)
class Node:
    name: str
    labels: Mapping[str, str]
    taints: Taints = ()
    cordoned: bool = False

    @classmethod
    def of(cls, node: Manifest) -> "Node":
        spec = node.get("spec", {})
        taints = [(one["key"], one.get("value", ""), one["effect"]) for one in spec.get("taints", [])]
        cordoned = spec.get("unschedulable", False) or any(key in _BEING_REMOVED for key, _, _ in taints)
        return cls(node["metadata"]["name"], dict(node["metadata"].get("labels", {})), _lasting(taints), cordoned)

    @property
    def pool(self) -> Label | None:
        return next(((key, self.labels[key]) for key in _POOL_LABELS if key in self.labels), None)


def _lasting(taints: Iterable[tuple[str, str, str]]) -> Taints:
    return tuple(sorted({one for one in taints if one[2] != "PreferNoSchedule" and not one[0].startswith(_PASSING)}))


@dataclass(frozen=True)
class SlaveGroup:
    name: str
    tiers: dict[str, CacheTierSpec]
    # Node selector terms, of which a node must match one. With none, every node does.
    terms: list[Manifest]
    tolerations: list[Manifest]
    nodes: list[str]
    # For a class's own DaemonSet, the annotation `TYPICAL_NODE`.
    typical: str = ""


def host_folder(namespace: str, name: str, tier: CacheTierSpec) -> str:
    """Where a hostPath tier lives on each node."""
    return str(PurePosixPath(tier.host_path or "", namespace, name + _FOLDER_SUFFIX))


def usable_tiers(
    tiers: Iterable[CacheTier], roots: Iterable[str], namespace: Manifest | None
) -> tuple[dict[str, CacheTierSpec], dict[str, Verdict]]:
    """The tiers that slaves may be given, and why each of the others may not."""
    security = (namespace or {}).get("metadata", {}).get("labels", {}).get(_SECURITY_LABEL, "privileged")
    usable, refused = {}, {}
    for tier in sorted(tiers, key=lambda tier: tier.name):
        if tier.spec.host_path and (why := _refusal(PurePosixPath(tier.spec.host_path), list(roots), security)):
            refused[tier.name] = Verdict(False, Reason.HOST_PATH_REFUSED, why)
        else:
            usable[tier.name] = tier.spec
    return usable, refused


def _refusal(path: PurePosixPath, roots: list[str], security: str) -> str | None:
    below = [path.relative_to(root) for root in roots if path.is_relative_to(root)]
    if not below:
        return f"{path} is not below any of the chart's hostPathRoots ({', '.join(roots) or 'none is set'})"
    # Pods can write in there, and so could have planted a link to any folder of the node.
    if all(any(part.endswith(_FOLDER_SUFFIX) for part in rest.parts) for rest in below):
        return f"{path} lies in another tier's folder"
    if security != "privileged":
        return f"Pod Security level {security} forbids hostPath; label the namespace {_SECURITY_LABEL}=privileged"
    return None


def slave_groups(
    tiers: Mapping[str, CacheTierSpec], nodes: Iterable[Node], daemon_sets: Iterable[Manifest] = ()
) -> list[SlaveGroup]:
    """`daemon_sets` are those that exist."""
    selectors = {name: tuple(sorted(tier.node_selector.items())) for name, tier in tiers.items()}

    def class_of(labels: Mapping[str, str]) -> tuple[str, ...]:
        return tuple(name for name in tiers if all(labels.get(key) == value for key, value in selectors[name]))

    recorded = {class_of(node.labels): node.taints for node in map(_typical_node, daemon_sets) if node}
    classes: dict[tuple[str, ...], list[Node]] = {class_of(dict(one)): [] for one in selectors.values()}
    classes |= {selected: [] for selected in recorded}
    for node in nodes:
        classes.setdefault(class_of(node.labels), []).append(node)
    groups = []
    for selected, members in classes.items():
        if selected:
            met = sorted({selectors[name] for name in selected} - {()})
            terms = _terms(met, sorted(set(selectors.values()) - {(), *met}))
            groups += _NodeClass({name: tiers[name] for name in selected}, met, terms, members).groups(
                recorded.get(selected)
            )
    return sorted(groups, key=lambda group: group.name)


def _typical_node(daemon_set: Manifest) -> Node | None:
    try:
        return msgspec.json.decode(daemon_set["metadata"].get("annotations", {}).get(TYPICAL_NODE, ""), type=Node)
    except msgspec.DecodeError:
        return None


class _NodeClass:
    def __init__(
        self, tiers: dict[str, CacheTierSpec], met: list[Selector], terms: list[Manifest], nodes: Sequence[Node]
    ) -> None:
        self._tiers, self._met, self._terms = tiers, met, terms
        given = {taints: self._given(taints) for taints in {node.taints for node in nodes}}
        self._nodes = [(node, given[node.taints]) for node in nodes if given[node.taints]]

    def groups(self, recorded: Taints | None) -> list[SlaveGroup]:
        present = {given: node.taints for node, given in sorted(self._nodes, key=lambda pair: pair[0].taints)}
        expected = [one for one in (recorded, self._tolerated(), ()) if one is not None and self._given(one)]
        if not present:
            return self._around(expected[0])
        # Of equally good ones, that with the most tiers, whose DaemonSet keeps off the other nodes by itself.
        ranked = sorted(present, key=lambda given: (-len(given), sorted(given)))
        best = min((self._around(present[given]) for given in ranked), key=len)
        if recorded is not None and self._given(recorded) in present:
            kept = self._around(recorded)
            return kept if len(kept) <= len(best) + _WORTH_A_RESTART else best
        return best

    def _given(self, taints: Taints) -> frozenset[str]:
        return frozenset(name for name, tier in self._tiers.items() if _tolerates_all(tier, taints))

    def _tolerated(self) -> Taints:
        """A tier that selects nodes and tolerates taints is taken to expect those taints there."""
        tolerations = (one for tier in self._tiers.values() if tier.node_selector for one in tier.tolerations)
        return _lasting((one.key, one.value, one.effect or "NoSchedule") for one in tolerations if one.key)

    def _around(self, taints: Taints) -> list[SlaveGroup]:
        """The groups, if a typical node has these taints."""
        usual = self._given(taints)
        sorts = {(label, given, node.pool) for node, given in self._nodes for label in _pool_labels(node)}

        def can_select(pool: Label, given: frozenset[str]) -> bool:
            """Unless the slave would also run on other nodes, or keeping the usual slave off would deprive some."""
            others = (theirs for label, theirs, own in sorts if label == pool and (theirs, own) != (given, pool))
            return not any(given <= theirs or theirs == usual < given for theirs in others)

        odd: dict[tuple[Label, frozenset[str]], list[str]] = defaultdict(list)
        for node, given in self._nodes:
            if given != usual:
                label = node.pool if node.pool and can_select(node.pool, given) else None
                odd[label or (_HOSTNAME, node.labels.get(_HOSTNAME, node.name)), given].append(node.name)
        groups, avoided = [], defaultdict(list)
        for ((key, value), given), members in odd.items():
            name = digest(min(members)) if key == _HOSTNAME else digest(self._met, key, value, sorted(given))
            groups.append(self._group(f"{SLAVE_NAME}-{name}", given, [_rule(key, "In", [value])], members))
            if usual < given:  # fewer tiers tolerate more
                avoided[key].append(value)
        # Named by selectors, not tiers, so that a tier added to the same nodes is a rolling update.
        name = f"{SLAVE_NAME}-{digest(self._met)}" if self._met else SLAVE_NAME
        rules = [_rule(key, "NotIn", sorted(values)) for key, values in sorted(avoided.items())]
        typical = msgspec.json.encode(Node("", dict(itertools.chain(*self._met)), taints)).decode()
        members = [node.name for node, given in self._nodes if given == usual]
        return [self._group(name, usual, rules, members, typical), *groups]

    def _group(
        self, name: str, given: frozenset[str], rules: list[Manifest], nodes: list[str], typical: str = ""
    ) -> SlaveGroup:
        tiers = {one: tier for one, tier in self._tiers.items() if one in given}
        terms = [[*term["matchExpressions"], *rules] for term in self._terms] or [rules]
        selected = [{"matchExpressions": term} for term in terms if term]
        return SlaveGroup(name, tiers, selected, _common_tolerations(tiers.values()), nodes, typical)


def _pool_labels(node: Node) -> list[Label]:
    return [(key, node.labels[key]) for key in _POOL_LABELS if key in node.labels]


def _rule(key: str, operator: str, values: list[str]) -> Manifest:
    return {"key": key, "operator": operator, "values": values}


def _terms(met: list[Selector], unmet: list[Selector]) -> list[Manifest]:
    """Terms for the nodes that match every selector of `met` and none of `unmet`."""
    needed = dict(itertools.chain(*met))
    escapes: set[frozenset[tuple[str, str]]] = {frozenset()}
    for selector in unmet:
        if all(needed.get(key, value) == value for key, value in selector):
            ways = [pair for pair in selector if pair[0] not in needed]
            grown = {escape | {way} for escape in escapes for way in ways}
            escapes = {escape for escape in grown if not any(other < escape for other in grown)}
    terms = [
        [_rule(key, "In", [value]) for key, value in sorted(needed.items())]
        + [_rule(key, "NotIn", [value]) for key, value in escape]
        for escape in sorted(map(sorted, escapes))
    ]
    return [{"matchExpressions": term} for term in terms if term]


def _tolerates_all(tier: CacheTierSpec, taints: Taints) -> bool:
    return all(
        any(
            one.key in (None, key) and one.effect in ("", effect) and (one.operator == "Exists" or one.value == value)
            for one in tier.tolerations
        )
        for key, value, effect in taints
    )


def _common_tolerations(tiers: Iterable[CacheTierSpec]) -> list[Manifest]:
    """Tolerations for just the taints that every one of the tiers tolerates."""
    common = [Toleration(operator="Exists")]
    for tier in tiers:
        overlaps = (_overlap(first, second) for first in common for second in tier.tolerations)
        common = list(dict.fromkeys(filter(None, overlaps)))
    return [one.model_dump(exclude_defaults=True) for one in common]


def _overlap(first: Toleration, second: Toleration) -> Toleration | None:
    pair = (first, second)
    keys = {one.key for one in pair if one.key}
    effects = {one.effect for one in pair if one.effect}
    values = {one.value for one in pair if one.operator == "Equal"}
    if max(len(keys), len(effects), len(values)) > 1:
        return None
    return Toleration(
        key=min(keys, default=None),
        operator="Equal" if values else "Exists",
        value=min(values, default=""),
        effect=first.effect or second.effect,
        toleration_seconds=min(
            (one.toleration_seconds for one in pair if one.toleration_seconds is not None), default=None
        ),
    )
