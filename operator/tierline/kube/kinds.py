"""The kinds of object that Tierline reads or writes, and where the API server keeps them."""

from dataclasses import dataclass
from typing import Any, Protocol
from urllib.parse import quote

from tierline.api.names import GROUP, VERSION

# An object as the API server's JSON has it.
Manifest = dict[str, Any]


@dataclass(frozen=True)
class Kind:
    api_version: str
    name: str
    plural: str

    def path(self, namespace: str | None, name: str = "") -> str:
        """With no namespace: every namespace, or a kind that has none."""
        root = "apis" if "/" in self.api_version else "api"
        scope = f"/namespaces/{quote(namespace, safe='')}" if namespace else ""
        return f"/{root}/{self.api_version}{scope}/{self.plural}" + (f"/{quote(name, safe='')}" if name else "")


class Resources(Protocol):
    """An API server as far as reading goes."""

    async def get(self, kind: Kind, namespace: str | None, name: str) -> Manifest | None: ...

    async def find(self, kind: Kind, namespace: str | None) -> list[Manifest]: ...


CONFIG_MAP = Kind("v1", "ConfigMap", "configmaps")
EVENT = Kind("v1", "Event", "events")
NAMESPACE = Kind("v1", "Namespace", "namespaces")
NODE = Kind("v1", "Node", "nodes")
POD = Kind("v1", "Pod", "pods")
PV = Kind("v1", "PersistentVolume", "persistentvolumes")
PVC = Kind("v1", "PersistentVolumeClaim", "persistentvolumeclaims")
SECRET = Kind("v1", "Secret", "secrets")
SERVICE = Kind("v1", "Service", "services")
SERVICE_ACCOUNT = Kind("v1", "ServiceAccount", "serviceaccounts")
DAEMON_SET = Kind("apps/v1", "DaemonSet", "daemonsets")
DEPLOYMENT = Kind("apps/v1", "Deployment", "deployments")
STATEFUL_SET = Kind("apps/v1", "StatefulSet", "statefulsets")
CRON_JOB = Kind("batch/v1", "CronJob", "cronjobs")
JOB = Kind("batch/v1", "Job", "jobs")
LEASE = Kind("coordination.k8s.io/v1", "Lease", "leases")
NETWORK_POLICY = Kind("networking.k8s.io/v1", "NetworkPolicy", "networkpolicies")
DISRUPTION_BUDGET = Kind("policy/v1", "PodDisruptionBudget", "poddisruptionbudgets")
ROLE = Kind("rbac.authorization.k8s.io/v1", "Role", "roles")
ROLE_BINDING = Kind("rbac.authorization.k8s.io/v1", "RoleBinding", "rolebindings")
PRIORITY_CLASS = Kind("scheduling.k8s.io/v1", "PriorityClass", "priorityclasses")
WORKLOAD_PRIORITY_CLASS = Kind("kueue.x-k8s.io/v1beta2", "WorkloadPriorityClass", "workloadpriorityclasses")
CSI_DRIVER = Kind("storage.k8s.io/v1", "CSIDriver", "csidrivers")
WEBHOOKS = Kind("admissionregistration.k8s.io/v1", "MutatingWebhookConfiguration", "mutatingwebhookconfigurations")

TIER = Kind(f"{GROUP}/{VERSION}", "CacheTier", "cachetiers")
DATASET = Kind(f"{GROUP}/{VERSION}", "Dataset", "datasets")
POOL = Kind(f"{GROUP}/{VERSION}", "BurstBufferPool", "burstbufferpools")
POLICY = Kind(f"{GROUP}/{VERSION}", "ReplicationPolicy", "replicationpolicies")
PROFILE = Kind(f"{GROUP}/{VERSION}", "SchedulingProfile", "schedulingprofiles")
RESOURCE_KINDS = (TIER, DATASET, POOL, POLICY, PROFILE)

_BY_NAME = {kind.name: kind for kind in list(globals().values()) if isinstance(kind, Kind)}


def kind_of(manifest: Manifest) -> Kind:
    return _BY_NAME[manifest["kind"]]
