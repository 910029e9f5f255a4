"""What a command talks to: a namespace of a cluster, or a `tierline serve` on this machine.

Every command imports this, so what is slow to load is imported where it is used.
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tierline.kube.source import DEFAULT_SOURCE, Source

if TYPE_CHECKING:
    from tierline.kube.daemon_proxy import Daemons


@dataclass(frozen=True)
class Target:
    namespace: str | None
    source: Source
    state: Path | None

    def served(self) -> Path | None:
        """The state folder, or None for a cluster. Options come first, then the variable, then whatever there is."""
        from tierline.cli.standalone.state import STATE_VARIABLE, all_running
        from tierline.kube.kubeconfig import has_cluster

        names_cluster = self.namespace is not None or self.source != DEFAULT_SOURCE
        if self.state and names_cluster:
            raise ValueError("--state names a tierline serve, so it cannot go with -n, --context or --kubeconfig")
        if self.state or names_cluster:
            return self.state
        if folder := os.environ.get(STATE_VARIABLE):
            return Path(folder)
        running = [] if has_cluster() else all_running()
        if len(running) > 1:
            raise ValueError(f"several are running; choose one with --state: {', '.join(map(str, running))}")
        return running[0] if running else None

    @asynccontextmanager
    async def daemons(self) -> AsyncIterator["Daemons"]:
        from tierline.cli.standalone.served import reach_served
        from tierline.kube.daemon_proxy import reach

        state = self.served()
        async with reach_served(state) if state else reach(self.namespace, self.source) as daemons:
            yield daemons
