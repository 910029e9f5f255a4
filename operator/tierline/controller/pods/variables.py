"""The variables that point a container at Tierline.

They go in one block at the head of its `env`, so that its own can refer to them, and so that a later admission can take
them out again. The pod comes back whenever a later webhook has changed it: perhaps to give it a role.
"""

from collections.abc import Collection, Sequence

from tierline.api import names
from tierline.controller.manifests.common import from_field, from_key
from tierline.kube.daemon_proxy import service_address
from tierline.kube.kinds import Manifest


def plain(name: str, value: str) -> Manifest:
    return {"name": name, "value": value}


AGENT_URL = f"http://127.0.0.1:{names.AGENT_PORT}"
# The block's first and last.
POD_UID, _NODE = from_field("TIERLINE_ACCESS_KEY_ID", "metadata.uid"), from_field("TIERLINE_NODE", "spec.nodeName")
# Before the name of a variable of the container's that one of ours takes the place of.
_SET_ASIDE = "TIERLINE_OWN_"
# The agent checks no signature, but clients will not send a request without making one.
STAND_IN_KEYS = [plain("AWS_ACCESS_KEY_ID", "tierline-agent"), plain("AWS_SECRET_ACCESS_KEY", "not-a-secret")]
CACHE_BY_AGENT = [
    plain("TIERLINE_ENDPOINT", AGENT_URL),
    plain("TIERLINE_SECRET_ACCESS_KEY", "not-a-secret"),
    plain("TIERLINE_MASTER", AGENT_URL),
    plain("TIERLINE_PREFETCHER", AGENT_URL),
]
# These would pair our key with the pod's own token, or send it to the pod's own endpoint.
_CONFLICTING = ("AWS_SESSION_TOKEN", "AWS_SECURITY_TOKEN", "AWS_ENDPOINT")
# A cloud's webhook sets one of these for a role. SDKs look at keys first.
ROLE_VARIABLES = ("AWS_ROLE_ARN", "AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI")
_NO_METADATA = plain("AWS_EC2_METADATA_DISABLED", "true")
_REGIONS = [plain(name, "us-east-1") for name in ("AWS_REGION", "AWS_DEFAULT_REGION")]


def names_of(variables: Sequence[Manifest]) -> set[str]:
    return {variable["name"] for variable in variables}


def put_in(container: Manifest, variables: Sequence[Manifest]) -> None:
    ours = [POD_UID, *variables, _NODE]
    taken, own = names_of(ours), container.get("env") or []
    container["env"] = ours + [
        {**one, "name": _SET_ASIDE + one["name"]} if one["name"] in taken else one for one in own
    ]


def take_out(container: Manifest) -> bool:
    """Undo `put_in`. Returns whether there was anything to undo."""
    env = container.get("env") or []
    if POD_UID not in env or _NODE not in env[(first := env.index(POD_UID)) :]:
        return False
    own = env[:first] + env[env.index(_NODE, first) + 1 :]
    container["env"] = [{**one, "name": one["name"].removeprefix(_SET_ASIDE)} for one in own]
    return True


def fallbacks(has: Collection[str]) -> list[Manifest]:
    """Clients ask the cloud's metadata service for what they lack, and wait long for an answer."""
    wanted = [_NO_METADATA, *([] if names_of(_REGIONS).intersection(has) else _REGIONS)]
    return [variable for variable in wanted if variable["name"] not in has]


def point_directly(container: Manifest, namespace: str) -> set[str]:
    """Returns what the container loses of its own."""
    own, ours = container.get("env") or [], direct_variables(namespace)
    has = names_of(own)
    lost = {f"the role in {name}" for name in ROLE_VARIABLES if name in has}
    if container.get("envFrom"):
        # What comes that way cannot be removed, only overridden.
        ours += [{"name": "AWS_SESSION_TOKEN"}, {"name": "AWS_SECURITY_TOKEN"}]
        lost.add("any AWS_* keys and endpoint in envFrom")
    dropped = names_of(ours).union(_CONFLICTING)
    container["env"] = [one for one in own if one["name"] not in dropped]
    put_in(container, cache_variables(namespace) + ours + fallbacks(has))
    return lost | {name for name in names_of([one for one in own if one not in ours]) & dropped if name[:4] == "AWS_"}


def cache_variables(namespace: str) -> list[Manifest]:
    """With the namespace's key."""
    return [
        plain("TIERLINE_ENDPOINT", f"http://{_endpoint(namespace)}"),
        from_key("TIERLINE_SECRET_ACCESS_KEY"),
        plain("TIERLINE_MASTER", service_address(names.MASTER_SERVICE, namespace)),
        plain("TIERLINE_PREFETCHER", service_address(names.PREFETCHER_SERVICE, namespace)),
    ]


def direct_variables(namespace: str) -> list[Manifest]:
    return [
        plain("AWS_ENDPOINT_URL", f"http://{_endpoint(namespace)}"),
        plain("AWS_ENDPOINT_URL_S3", f"http://{_endpoint(namespace)}"),
        from_field("AWS_ACCESS_KEY_ID", "metadata.uid"),
        from_key("AWS_SECRET_ACCESS_KEY"),
        # For obstore and the rest of Rust's object_store family.
        plain("AWS_ALLOW_HTTP", "true"),
        plain("DUCKDB_S3_ENDPOINT", _endpoint(namespace)),
        plain("DUCKDB_S3_USE_SSL", "false"),
    ]


def _endpoint(namespace: str) -> str:
    return service_address(names.ENDPOINT_SERVICE, namespace, names.S3_PORT)
