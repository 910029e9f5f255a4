"""A BurstBufferPool of real processes for a `Stack`. A thread plays the operator's part, by its rules."""

import asyncio
import os
import shutil
import socket
import threading
import time
from contextlib import contextmanager

from tests.support.processes import Process, eventually, free_port
from tests.support.stack import KEY, Role
from tierline.api.layout import Layout
from tierline.api.pool import BurstBufferPoolSpec
from tierline.burstbuffer.dataset_drain import held_back
from tierline.burstbuffer.hashing import owner
from tierline.burstbuffer.membership import is_steady, next_layout, silent_since
from tierline.burstbuffer.memcached import auth_file, server_flags, tls_file, tls_flags
from tierline.burstbuffer.shard_status import Summary, ask_shards
from tierline.flusher.journal.log import PAGE
from tierline.messages.config import DatasetConfig
from tierline.rpc.client import RpcClient

NAME = "fast"


class Memcached(Process):
    def __init__(self, folder, ordinal, memory, encrypted=True):
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        (folder / "auth").write_text(auth_file(KEY))
        flags = ["--listen=127.0.0.1", f"--port={self.port}", f"--auth-file={folder / 'auth'}", *server_flags(memory)]
        (folder / "tls.pem").write_bytes(tls_file(KEY))
        flags += tls_flags(folder / "tls.pem") if encrypted else []
        user = ["--user=root"] if os.geteuid() == 0 else []
        super().__init__(["memcached", *flags, *user], folder / f"memcached-{ordinal}.log")

    def wait_ready(self):
        eventually(lambda: socket.create_connection(("127.0.0.1", self.port)).close() is None, interval=0.02)
        return self


class Flusher(Role):
    def __init__(self, stack, ordinal):
        self.journal = stack.folder / f"journal-{ordinal}"
        flags = f"--pool={NAME}", f"--shard={ordinal}", f"--journal={self.journal}", "--durable"
        super().__init__(stack, "flusher", f"b{ordinal}", *flags)
        stack.roles.remove(self)  # the pool starts it, since it is ready only once it has been let in

    def lose_journal(self):
        self.kill()
        shutil.rmtree(self.journal / "data")
        (self.journal / "identity.json").unlink()

    def files(self, kind):
        return sorted(self.journal.glob(f"data/*.{kind}"))

    def records(self):
        """How many are on its disk, in files of their own or in logs."""
        logs = (log.read_bytes() for log in self.files("log"))
        heads = [log[at : at + 4] for log in logs for at in range(0, len(log), PAGE)]
        return len(self.files("record")) + heads.count(b"TLJ2")


class Pool:
    """Make it before entering the stack, and enter it after. `spec` is as in YAML."""

    def __init__(self, stack, most=3, **spec):
        self.stack, self.layout = stack, Layout()
        # Seconds of silence after which a member is taken over.
        self.takeover = float("inf")
        self.closing = False
        self._wanted = None
        self._spec = {"mode": "ALW", "memory": "64Mi", **spec}
        self._lock, self._ended = threading.RLock(), threading.Event()
        self._operator = threading.Thread(target=lambda: asyncio.run(self._operate()), daemon=True)
        self.flushers = [Flusher(stack, ordinal) for ordinal in range(most)]
        encrypted = stack.config.get("encryption", True)
        self.memcached = [Memcached(stack.folder, ordinal, self.spec.memory, encrypted) for ordinal in range(most)]
        self.configure()

    @property
    def spec(self):
        return BurstBufferPoolSpec.model_validate(self._spec)

    def configure(self, datasets=None, **spec):
        """Change fields of the pool's spec, or replace the Datasets."""
        with self._lock:
            self._spec |= spec
            self._wanted = self._wanted if datasets is None else None
            shards = [
                {"flusher": flusher.address, "memcached": memcached.address}
                for flusher, memcached in zip(self.flushers, self.memcached, strict=True)
            ]
            pools = {NAME: {"spec": self._spec, "shards": shards, "layout": self.layout, "closing": self.closing}}
            self.stack.configure(pools=pools, **({} if datasets is None else {"datasets": datasets}))

    def apply(self, datasets):
        """Replace the Datasets as the operator would: one that leaves the pool or moves is first drained."""
        with self._lock:
            self._wanted = {name: DatasetConfig.model_validate(one) for name, one in datasets.items()}

    def wait_applied(self):
        eventually(lambda: self._wanted is None)

    def forget_layout(self):
        """As when the pool is made anew over its old volumes."""
        with self._lock:
            self.layout = Layout()
            self.configure()

    @contextmanager
    def layout_held(self, **changes):
        """The operator makes this change, and then none until the block ends."""
        with self._lock:
            self.layout = self.layout.model_copy(update=changes)
            self.configure()
            yield

    def revive(self):
        """Start whatever should be running, and wait until it all serves."""
        for process in (*self.memcached[: self.spec.replicas], *self.flushers[: self.spec.replicas]):
            if not process.running:
                process.start(wait=False)
        self.wait_steady(range(self.spec.replicas))

    def summary(self):
        async def ask():
            async with RpcClient(KEY) as client:
                return Summary(self.layout, await self._ask(client))

        return asyncio.run(ask())

    def wait_steady(self, ordinals):
        """Until just those shards own keys, serve and know the mode, and no new epoch is due."""

        def steady():
            summary = self.summary()
            members = summary.layout.members
            assert [member.ordinal for member in members if not member.leaving] == list(ordinals)
            assert is_steady(summary.layout, summary.reports)
            assert {summary.reports[member.ordinal].mode for member in members} == {self.spec.mode}
            # Leaving ALW takes one more epoch, and a write that meets its beginning gets 503.
            assert next_layout(summary.layout, self.spec, summary.reports, set()) == summary.layout
            return self.spec.mode != "ALW" or all(member.durable for member in members)

        eventually(steady)

    def wait_flushed(self, timeout=60):
        eventually(lambda: (summary := self.summary()).certain and not summary.backlog().objects, timeout)

    def owner(self, dataset, key):
        return owner(self.layout, dataset, key)

    def metric(self, name, **labels):
        return sum(flusher.metric(name, **labels) for flusher in self.flushers if flusher.running)

    def __enter__(self):
        self._operator.start()
        try:
            self.revive()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._ended.set()
        self._operator.join()
        for process in (*self.flushers, *self.memcached):
            process.kill()
            if output := process.output():
                print(f"--- {process.log.name}\n{output[-4000:]}")

    async def _ask(self, client):
        return await ask_shards(client, [flusher.address for flusher in self.flushers], timeout=1)

    async def _operate(self):
        since = {}
        async with RpcClient(KEY) as client:
            while not self._ended.is_set():
                wanted = self._wanted
                reports, now = await self._ask(client), time.monotonic()
                since = silent_since(self.layout, reports, since, now)
                silent = {ordinal for ordinal, at in since.items() if now - at >= self.takeover}
                with self._lock:
                    if (layout := next_layout(self.layout, self.spec, reports, silent)) != self.layout:
                        self.layout = layout
                        self.configure()
                    if self._wanted is not None and wanted is self._wanted:
                        self._publish(Summary(self.layout, reports))
                await asyncio.sleep(0.2)

    def _publish(self, summary):
        kept = {}
        for name, published in self.stack.config.get("datasets", {}).items():
            old = DatasetConfig.model_validate(published)
            if old.spec.burst_buffer_pool and (one := held_back(old, self._wanted.get(name))):
                kept |= {} if old.closing and summary.drained(name) else {name: one}
        self.stack.configure(datasets=self._wanted | kept)
        self._wanted = self._wanted if kept else None
