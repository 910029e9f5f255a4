"""The `tierline.io/mount` annotation, and the names by which a pod's mounts are known to its node."""

import re
from dataclasses import dataclass
from itertools import permutations
from pathlib import PurePosixPath

from tierline.api.inputs import DATASET_NAME, MAX_KEY_BYTES

MAX_MOUNTS = 16
DEFAULT_STAGING = "10Gi"
# The inline volume of each mount, in the annotation's order. The plugin serves no volume of another name.
VOLUMES = tuple(f"tierline-mount-{number}" for number in range(MAX_MOUNTS))
# The one attribute of a volume that the plugin heeds. For `readOnly` the container's runtime would mount the volume
# again, without nosuid and nodev.
READ_ONLY = "access", "ReadOnly"
# The emptyDir that holds a socket named after each of those, and the files that are being written.
AGENT_VOLUME = "tierline-mounts"
AGENT_FOLDER = "/var/run/tierline-mounts"
# A socket there that the agent opens once it serves every mount.
READY_SOCKET = "ready"

_URL = re.compile(rf"s3://({DATASET_NAME.pattern})(?:/(.*))?", re.DOTALL)
_RUNTIMES_OWN = re.compile(r"/(etc)?|/(proc|sys|dev)(/.*)?")


@dataclass(frozen=True)
class Mount:
    bucket: str
    prefix: str
    path: PurePosixPath

    @property
    def url(self) -> str:
        return f"s3://{self.bucket}/{self.prefix}"


def parse_url(url: str) -> tuple[str, str]:
    """The bucket, and a prefix that is empty or ends in a slash."""
    if not (match := _URL.fullmatch(url)):
        raise ValueError(f"{url[:100]!r} is not s3://DATASET or s3://DATASET/PREFIX")
    prefix = match[2].removesuffix("/") + "/" if match[2] else ""
    if {"", ".", ".."} & set(prefix.split("/")[:-1]) or len(prefix.encode()) >= MAX_KEY_BYTES:
        raise ValueError(f"the prefix of {url[:100]!r} is not a folder's path")
    return match[1], prefix


def parse_mounts(text: str) -> list[Mount]:
    """Raises a ValueError that is fit to show to the pod's author."""
    entries = [entry for found in re.split("[,\n]", text) if (entry := found.strip())]
    if not 1 <= len(entries) <= MAX_MOUNTS:
        raise ValueError(f"list 1 to {MAX_MOUNTS} mounts such as s3://sales=/data, not {len(entries)}")
    mounts = [_parse(entry) for entry in entries]
    for one, other in permutations(mounts, 2):
        if one.path.is_relative_to(other.path):
            raise ValueError(f"the mounts at {other.path} and {one.path} overlap")
    return mounts


def container_path(text: str) -> PurePosixPath:
    return PurePosixPath("/", text.lstrip("/"))


def _parse(entry: str) -> Mount:
    if entry.count("=/") != 1 or not entry.isprintable():
        raise ValueError(f"{entry[:100]!r} is not s3://DATASET[/PREFIX]=/PATH; put a comma between two mounts")
    url, _, rest = entry.partition("=/")
    if "*" in url or "{index" in url:
        raise ValueError(f"{url[:100]!r} must name one folder, with no wildcard or {{index}}")
    from tierline.api.texts import ABSOLUTE_PATH  # an agent starts without the models

    if not ABSOLUTE_PATH.accepts(f"/{rest}"):
        raise ValueError(f"the path in {entry[:100]!r} {ABSOLUTE_PATH.message}")
    if _RUNTIMES_OWN.fullmatch(str(path := container_path(rest))):
        raise ValueError(f"a container needs its own {path}; mount {url[:100]} elsewhere")
    return Mount(*parse_url(url), path)
