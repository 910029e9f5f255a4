import itertools
import threading
import uuid

import pytest

from tests.support.history.checker import is_legal
from tests.support.history.operations import by_key, listed
from tests.support.history.recorder import Recorder
from tests.support.history.site import Site
from tests.support.processes import eventually

# The requests that change an object, named as in `Request.change`.
CHANGES = ("put", "complete", "delete")


class Trial:
    """A scripted history. Unless told otherwise it is about `key`, which no other test has."""

    def __init__(self, site):
        self.site, self.recorder, self.key = site, Recorder(), uuid.uuid4().hex
        self.n1, self.n2, self.n3 = self.nodes = site.nodes()
        self._prepared = set()

    def write(self, node, kind="put", key=None, **options):
        return self.recorder.write(node, kind, key or self.key, **options)

    def change(self, node, change, key=None):
        """An unconditional write that reaches the origin as that one of `CHANGES`."""
        return self.write(node, "delete" if change == "delete" else "put", key, multipart=change == "complete")

    def overwrite(self, node, key=None):
        """PUTs until one is acknowledged, as a client would after a 503."""
        return eventually(lambda: (op := self.write(node, key=key)).acknowledged and op)

    def prepare(self, key=None):
        """Give the key a value that is at the origin and in every slave's cache."""
        first = self.overwrite(self.n1, key)
        self.assert_everywhere(first.value, key)
        self._prepared.add(first.key)
        return first

    def keys_of(self, shard):
        keys = (f"{self.key}-{number}" for number in itertools.count())
        return (key for key in keys if self.site.pool.owner(self.site.dataset, key) == shard)

    def change_of(self, request):
        """`request.change`, but not for a flush that takes a prepared key to be new: the origin will refuse that."""
        return None if request.key in self._prepared and request.header("if-none-match") else request.change

    def trap(self, change, action):
        """`action` takes the key's next `change` at the origin. Returns a function that waits for that request."""
        caught, came = [], threading.Event()

        def rule(request):
            if (request.key, self.change_of(request)) == (self.key, change) and not caught:
                caught.append(request)
                came.set()
                return action

        def wait():
            assert came.wait(60), f"no {change} reached the origin:\n{self}"
            return caught[0]

        self.site.relay.rule = rule
        return wait

    def at_origin(self, key=None):
        self.site.settle()
        return self._read(self.site.origin, "origin", key)

    def at_slaves(self, key=None):
        return {self._read(node, "get", key) for node in self.nodes}

    def assert_everywhere(self, value, key=None):
        assert (self.at_origin(key), self.at_slaves(key)) == (value, {value}), str(self)

    def assert_legal(self):
        assert all(map(is_legal, by_key(self.recorder.ops).values())), str(self)

    def _read(self, node, kind, key):
        return eventually(lambda: (op := self.recorder.read(node, kind, key or self.key)).outcome == "ok" and op).value

    def __str__(self):
        return "\n".join(f"{key}\n{listed(ops)}" for key, ops in by_key(self.recorder.ops).items())


@pytest.fixture(scope="package")
def processes(s3_server, tmp_path_factory):
    with Site(s3_server, tmp_path_factory.mktemp("consistency"), volumes=True) as site:
        yield site


@pytest.fixture
def site(processes, mode):
    """Parametrize `mode` with `scope="module"`, which runs the tests of a mode together."""
    if processes.mode != mode:
        processes.open(mode)
    yield processes
    processes.pool.takeover = float("inf")
    processes.heal()


@pytest.fixture
def trial(site):
    return Trial(site)
