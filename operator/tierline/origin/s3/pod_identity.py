"""The container credentials that EKS Pod Identity offers a pod."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tierline.api.names import DAEMON_ACCOUNT
from tierline.store.errors import ServiceUnavailable

if TYPE_CHECKING:
    from tierline.credentials.providers import Grant

_URI = "AWS_CONTAINER_CREDENTIALS_FULL_URI"


@dataclass(frozen=True)
class PodIdentity:
    def fetch(self) -> "Grant":
        from tierline.credentials.providers import from_container

        if not os.environ.get(_URI):
            raise ServiceUnavailable(
                f"podIdentity needs {_URI}, which EKS gives to pods that start after"
                f" the service account {DAEMON_ACCOUNT} has been associated with a role"
            )
        return from_container(os.environ)
