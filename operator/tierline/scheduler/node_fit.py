"""Which nodes a pod may run on, and how many like it fit there.

This is only an estimate for planning. Devices, volumes, ports and rules between pods are left to kube-scheduler.
"""

import json
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache
from typing import Any

from kubernetes.utils.quantity import parse_quantity

from tierline.kube.kinds import Manifest

# Thousandths, by resource name.
Resources = Mapping[str, int]

_LARGEST = Decimal(2**63)
_CORDON = {"key": "node.kubernetes.io/unschedulable", "effect": "NoSchedule"}


@lru_cache(maxsize=4096)
def _thousandths(quantity: str) -> int:
    return math.ceil(min(Decimal(parse_quantity(quantity)), _LARGEST) * 1000)


def _amounts(quantities: Mapping[str, str] | None) -> Counter[str]:
    return Counter({name: _thousandths(quantity) for name, quantity in (quantities or {}).items()})


def requests_of(spec: Manifest) -> Resources:
    """What a pod takes from its node, by kube-scheduler's rules for init containers, sidecars and overhead."""

    def asked(part: Manifest) -> Counter[str]:
        return _amounts(part.get("resources", {}).get("requests"))

    running: Counter[str] = Counter()
    peak: Counter[str] = Counter()
    for container in spec.get("initContainers", []):
        if container.get("restartPolicy") == "Always":
            running += asked(container)
        else:
            peak |= running + asked(container)
    for container in spec["containers"]:
        running += asked(container)
    return Counter({**(running | peak), **asked(spec), "pods": 1000}) + _amounts(spec.get("overhead"))


@dataclass(frozen=True)
class Machine:
    """A Kubernetes Node."""

    name: str
    labels: Mapping[str, str]
    taints: list[Manifest]
    allocatable: Resources

    @staticmethod
    def of(node: Manifest) -> "Machine":
        meta, spec = node["metadata"], node.get("spec", {})
        taints = spec.get("taints", []) + ([_CORDON] if spec.get("unschedulable") else [])
        return Machine(meta["name"], meta.get("labels", {}), taints, _amounts(node["status"].get("allocatable")))


@dataclass(frozen=True)
class Shape:
    """Pods with equal shapes can take one another's place."""

    key: str
    priority: int = field(compare=False)
    requests: Resources = field(compare=False)
    selector: Mapping[str, str] = field(compare=False)
    terms: list[Manifest] | None = field(compare=False)
    tolerations: list[Manifest] = field(compare=False)
    # It has `resourceClaims`, and only kube-scheduler can tell which nodes have such devices free.
    claims: bool = field(compare=False)

    @staticmethod
    def of(spec: Manifest) -> "Shape":
        affinity = spec.get("affinity", {}).get("nodeAffinity", {})
        terms = affinity.get("requiredDuringSchedulingIgnoredDuringExecution", {}).get("nodeSelectorTerms")
        selector, tolerations = spec.get("nodeSelector", {}), spec.get("tolerations", [])
        claims = bool(spec.get("resourceClaims"))
        fields: tuple[Any, ...] = (spec.get("priority", 0), requests_of(spec), selector, terms, tolerations, claims)
        return Shape(json.dumps(fields, sort_keys=True), *fields)

    def suits(self, node: Machine) -> bool:
        return (
            self.selector.items() <= node.labels.items()
            and (self.terms is None or any(_meets(term, node) for term in self.terms))
            and all(taint["effect"] == "PreferNoSchedule" or self._tolerates(taint) for taint in node.taints)
        )

    def avoids(self, node: Machine) -> bool:
        """Of a node that suits it: whether a taint still asks it to stay away."""
        return not all(map(self._tolerates, node.taints))

    def slots(self, node: Machine, used: Resources) -> int:
        free = ((node.allocatable.get(name, 0) - used.get(name, 0)) // need for name, need in self.requests.items())
        return max(0, min(free))

    def _tolerates(self, taint: Manifest) -> bool:
        return any(
            toleration.get("effect", "") in ("", taint["effect"])
            and toleration.get("key", "") in ("", taint["key"])
            and _holds(toleration.get("operator", "Equal"), taint.get("value", ""), [toleration.get("value", "")])
            for toleration in self.tolerations
        )


def _meets(term: Manifest, node: Machine) -> bool:
    rules = [(rule, node.labels.get(rule["key"])) for rule in term.get("matchExpressions", [])]
    rules += [(rule, node.name) for rule in term.get("matchFields", [])]
    return bool(rules) and all(_holds(rule["operator"], value, rule.get("values", [])) for rule, value in rules)


def _holds(operator: str, value: str | None, values: list[str]) -> bool:
    if operator in ("Gt", "Lt"):
        try:
            excess = int(value or "") - int(values[0])
        except ValueError:
            return False
        return excess > 0 if operator == "Gt" else excess < 0
    if operator in ("Exists", "DoesNotExist"):
        return (value is not None) == (operator == "Exists")
    return (value in values) != (operator == "NotIn")
