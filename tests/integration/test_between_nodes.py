"""What crosses between nodes is encrypted, and a pod's reads cross only if its own node has no slave.

An agent's Service always leads to the slave of `n1`, as on a network that ignores `PreferSameNode`.
"""

import socket
from contextlib import ExitStack, closing, contextmanager
from types import SimpleNamespace

import pytest

from tests.integration.master.helpers import status, wait_for_slaves
from tests.support.agent import Agent
from tests.support.clients import read
from tests.support.origin import Lake, folder_dataset
from tests.support.pool import NAME, Pool
from tests.support.processes import eventually
from tests.support.stack import KEY, Stack
from tests.support.taps import Tap, is_tls, tap
from tierline.burstbuffer.memcached import Memcached
from tierline.messages import master
from tierline.messages.config import Config, LiveConfig
from tierline.messages.own_node import S3_OVER_TLS
from tierline.rpc.address import split_address
from tierline.rpc.tls import client_context

SECRET = b"<the bytes of an object>"
LARGE, SMALL = SECRET * 200_000, SECRET * 10


@contextmanager
def tapped(folder, s3_server, encryption):
    with ExitStack() as exits:
        lake, stack = exits.enter_context(Lake(s3_server)), Stack(folder, slaves=2, encryption=encryption)
        pool = Pool(stack, most=2, replicas=2, journal={"capacity": "256Mi"}, ramThreshold="0", sweepInterval="1h")
        groups = {
            "master": [stack.master],
            "peers": stack.slaves,
            "journals": pool.flushers,
            "memcached": pool.memcached,
        }
        taps = {name: [exits.enter_context(closing(tap(one))) for one in group] for name, group in groups.items()}
        for slave in stack.slaves:
            slave.plain = exits.enter_context(closing(Tap(slave.endpoint.rpartition(":")[2])))
        stack.configure(master=stack.master.address, peers=[slave.address for slave in stack.slaves])
        pooled = lake.dataset(access="ReadWrite", burstBufferPool=NAME)
        pool.configure({"data": folder_dataset(folder / "data", access="ReadWrite"), "pooled": pooled})
        exits.enter_context(stack)
        exits.enter_context(pool)
        wait_for_slaves(stack)
        first = stack.slaves[0]
        service = SimpleNamespace(endpoint=f"http://{first.plain.address}", address=first.address, log=first.log)

        def agent(node):
            made = Agent(service, lake.link.url, identity={}, datasets=["data", "pooled"])
            made.env |= {"TIERLINE_NODE": node, "TIERLINE_ACCESS_KEY_ID": f"pod-on-{node}"}
            return made

        yield SimpleNamespace(stack=stack, pool=pool, lake=lake, taps=taps, agent=agent)


@pytest.fixture(scope="module")
def site(tmp_path_factory, s3_server):
    with tapped(tmp_path_factory.mktemp("encrypted"), s3_server, True) as site:
        yield site


def use_every_path(site):
    """From a node with no slave, to a pool, and between slaves."""
    second, bodies = site.stack.slaves[1], {"large": LARGE, "small": SMALL}
    with site.agent("n3") as agent:
        eventually(lambda: all("pooled" in one.accepting for one in site.pool.summary().reports.values()))
        eventually(lambda: not any(" yet" in str(one.notes) for one in site.pool.summary().reports.values()))
        site.lake.link.down = True
        for key, body in bodies.items():
            agent.client(retries={"total_max_attempts": 5}).put_object(Bucket="pooled", Key=key, Body=body)
            assert read(second.s3, "pooled", key) == body
        site.lake.link.down = False
        for key, body in bodies.items():
            (site.stack.folder / "data" / key).write_bytes(body)
            assert read(agent.s3, "data", key) == body
    eventually(lambda: status(site.stack).datasets["data"].cached_bytes == len(LARGE + SMALL))
    assert {key: read(second.s3, "data", key) for key in bodies} == bodies
    assert second.metric("tierline_slave_read_bytes_total", dataset="data", source="peer") == len(LARGE + SMALL)
    site.pool.wait_flushed()
    assert {key: site.lake.get(key) for key in bodies} == bodies


def test_no_byte_crosses_in_plain_text(site):
    before = [slave.plain.carried for slave in site.stack.slaves]
    use_every_path(site)
    for name, taps in site.taps.items():
        assert sum(one.carried for one in taps) > (0 if name == "master" else len(LARGE)), name
        assert all(is_tls(stream) and SECRET not in stream for one in taps for stream in one.streams), name
    assert [slave.plain.carried for slave in site.stack.slaves] == before


def test_with_encryption_off_the_same_taps_see_it_all(tmp_path, s3_server):
    with tapped(tmp_path, s3_server, False) as site:
        use_every_path(site)
        seen = {name for name, taps in site.taps.items() if any(one.saw(SECRET) for one in taps)}
        assert seen == {"peers", "journals", "memcached"}
        assert site.stack.slaves[0].plain.saw(SECRET)


@pytest.mark.parametrize("key", [KEY, "another-namespaces-key"])
async def test_nothing_is_sent_to_a_memcached_that_has_another_key(site, caplog, key):
    with closing(Memcached(LiveConfig(Config(namespace="team", key=key, master="")))) as memcached:
        version = await memcached.call(site.pool.memcached[0].address, lambda client: client.version())
    assert (bool(version), "certificate verify failed" in caplog.text) == (key == KEY, key != KEY)


def test_s3_over_tls_needs_the_key_too(site):
    (site.stack.folder / "data/private").write_bytes(SMALL)
    with socket.create_connection(split_address(site.stack.slaves[0].address), 30) as plain:
        plain.sendall(S3_OVER_TLS)
        with client_context(KEY).wrap_socket(plain) as sock:
            sock.sendall(b"GET /data/private HTTP/1.1\r\nHost: tierline\r\nConnection: close\r\n\r\n")
            reply = sock.recv(2**16)
    assert reply.startswith(b"HTTP/1.1 403")
    assert SECRET not in reply


def test_an_agent_finds_its_own_nodes_slave_and_only_that_ones_bytes_are_local(site):
    stack, (other, own), uid = site.stack, site.stack.slaves, "pod-on-n2"
    for slave in stack.slaves:
        (stack.folder / "data" / slave.node).write_bytes(LARGE)
        assert read(slave.s3, "data", slave.node) == LARGE
    stack.master.call(master.PUSH_PODS, master.Pods([master.Pod(uid, "reader", "job", node="n2")], []))

    def counted(local, peer, strays):
        now = status(stack, uid)
        assert uid in now.pods
        assert (sum(now.pods[uid].local.values()), now.pods[uid].peer, now.strays) == (local, peer, strays)
        return True

    with site.agent("n2") as agent:
        assert read(agent.s3, "data", own.node) == LARGE
        eventually(lambda: counted(len(LARGE), 0, []))
        assert own.plain.saw(SECRET)

        assert own.stop() == 0
        own.plain.close()
        assert read(agent.s3, "data", other.node) == LARGE
        eventually(lambda: counted(len(LARGE), len(LARGE), [uid]))
        assert not other.plain.carried
        assert stack.master.metric("tierline_master_read_bytes_total", source="peer") >= len(LARGE)
