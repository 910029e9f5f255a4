"""What the webhook tells an agent."""

from dataclasses import dataclass
from pathlib import Path

from tierline.messages.agent import Routes
from tierline.s3.signer import Keys


@dataclass(frozen=True)
class Settings:
    endpoint: str
    keys: Keys
    # HOST:PORT of each one's calls. The last two may be empty.
    slave: str
    master: str
    prefetcher: str
    # The names of Datasets, and of scratch, that the pod has asked for.
    granted: frozenset[str]
    first_routes: Routes
    # A folder that outlasts the process.
    state: Path | None
    # The pod's, and empty outside one.
    node: str = ""
