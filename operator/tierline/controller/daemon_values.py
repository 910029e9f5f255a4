"""The chart's `daemons` values: how the pods that the operator makes are run."""

import re
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from tierline.api import names
from tierline.api.base import Model
from tierline.api.tier import Toleration
from tierline.api.units import parse_size

Preset = Literal["standard", "small", "large"]
Role = Literal["slave", "master", "prefetcher", "buffer"]
Container = Role | Literal["memcached", "janitor"]


def amount(quantity: str) -> Decimal:
    """Cores or bytes."""
    if cores := re.fullmatch(r"([0-9]+(?:\.[0-9]+)?)(m?)", quantity):
        return Decimal(cores[1]) / (1000 if cores[2] else 1)
    return Decimal(parse_size(quantity))


def _quantity(value: object) -> str:
    amount(str(value))
    return str(value)


def _foreign(key: str) -> str:
    if key.startswith(f"{names.GROUP}/"):
        raise ValueError(f"{key} is Tierline's own")
    return key


Quantities = dict[Literal["cpu", "memory", "ephemeral-storage"], Annotated[str, BeforeValidator(_quantity)]]
Marks = dict[Annotated[str, AfterValidator(_foreign)], str]


class Resources(Model):
    requests: Quantities = Field(default_factory=dict)
    limits: Quantities = Field(default_factory=dict)


class ContainerValues(Model):
    resources: Resources = Resources()


class PodValues(ContainerValues):
    # None is the chart's own, and "" is no class.
    priority_class_name: str | None = None
    tolerations: list[Toleration] = Field(default_factory=list)
    labels: Marks = Field(default_factory=dict)
    annotations: Marks = Field(default_factory=dict)


class NamespaceValues(PodValues):
    """What it has as `PodValues` is for every role."""

    preset: Preset = "standard"
    cluster_picks_user: bool = False
    encryption: bool = True
    # By default the kubelet evicts pods at 15%, where images share the node's disk.
    min_free_percent: int = Field(default=20, ge=0, le=90)
    slave: PodValues = PodValues()
    master: PodValues = PodValues()
    prefetcher: PodValues = PodValues()
    buffer: PodValues = PodValues()
    memcached: ContainerValues = ContainerValues()
    janitor: ContainerValues = ContainerValues()


class DaemonValues(NamespaceValues):
    namespaces: dict[str, NamespaceValues] = Field(default_factory=dict)

    def of_namespace(self, namespace: str) -> NamespaceValues:
        return NamespaceValues.model_validate(_merged(*self._levels(namespace)))

    def of_container(self, namespace: str, container: Container) -> PodValues:
        """A role's values win over those for every role, and all of a namespace's over all of the release's."""
        layers = (
            layer
            for level in self._levels(namespace)
            for layer in ({key: level[key] for key in level.keys() & PodValues.model_fields}, level.get(container, {}))
        )
        return PodValues.model_validate(_merged(*layers))

    def _levels(self, namespace: str) -> list[dict[str, Any]]:
        levels = (self, self.namespaces.get(namespace, NamespaceValues()))
        return [one.model_dump(by_alias=False, exclude_unset=True, exclude={"namespaces"}) for one in levels]


def _merged(*layers: dict[str, Any]) -> dict[str, Any]:
    """As Helm merges values: maps key by key, and all else whole."""
    merged: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            merged[key] = _merged(merged.get(key, {}), value) if isinstance(value, dict) else value
    return merged
