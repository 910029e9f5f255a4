"""With a healthy origin, a job goes on whatever becomes of the cache."""

import random
import signal
from contextlib import contextmanager

import pytest

from tests.integration.agent.test_routing import code_of
from tests.support.agent import Agent, agent_in_process
from tests.support.clients import read
from tests.support.processes import eventually
from tierline.api.dataset import DatasetSpec
from tierline.messages.agent import first_routes

LARGE = random.Random(3).randbytes(40 * 1024 * 1024)


@contextmanager
def away(site, *roles):
    try:
        for role in roles:
            role.kill()
        yield
    finally:
        for role in roles:
            role.start()
        eventually(lambda: all(slave.metric("tierline_slave_lease_held") for slave in site.stack.slaves))
        site.origin.put_object(Bucket=site.lake, Key=(key := f"strict/{site.name}-back"), Body=b".")

        def is_cached_again():
            site.seen.clear()
            return read(site.s3, site.lake, key) and [request.method for request in site.from_agent()] == ["HEAD"]

        eventually(is_cached_again)


def test_replies_go_on_from_where_a_killed_slave_left_them_and_never_with_another_version(site):
    strict, trusted, replaced = (f"{folder}/{site.name}" for folder in ("strict", "sales", "strict/replaced"))
    for key in (strict, trusted, replaced):
        site.origin.put_object(Bucket=site.lake, Key=key, Body=LARGE)
    site.s3.head_object(Bucket=site.lake, Key=trusted)
    reads = [
        (strict, {}, LARGE),
        (strict, {"Range": "bytes=7-"}, LARGE[7:]),
        (trusted, {}, LARGE),
        (replaced, {}, None),
    ]
    site.seen.clear()
    bodies = [site.s3.get_object(Bucket=site.lake, Key=key, **options)["Body"] for key, options, _ in reads]
    starts = [body.read(1000) for body in bodies]
    site.origin.put_object(Bucket=site.lake, Key=replaced, Body=LARGE[::-1])
    with away(site, site.stack.slaves[0]):
        for start, body, (_, _, wanted) in zip(starts, bodies, reads[:-1], strict=False):
            assert start + body.read() == wanted
        with pytest.raises(Exception, match="IncompleteRead"):
            bodies[-1].read()
        # The slave may find the object replaced before it is killed, so the order is open.
        rests = [request.status for request in site.from_agent() if request.method == "GET"]
        assert sorted(rests) == [206, 206, 206, 412]


def test_a_frozen_slave_delays_a_read_and_does_not_fail_it(site, monkeypatch):
    monkeypatch.setattr("tierline.agent.reads.PATIENCE_SECONDS", 1)
    site.origin.put_object(Bucket=site.lake, Key=(key := f"strict/{site.name}"), Body=b"there")
    slave = site.stack.slaves[0]
    with agent_in_process(slave, site.relay.url) as s3:
        slave.child.send_signal(signal.SIGSTOP)
        try:
            assert read(s3, site.lake, key) == b"there"
        finally:
            slave.child.send_signal(signal.SIGCONT)


def test_with_no_slave_all_goes_on_but_for_a_pool_and_the_datasets_names(site):
    slave, other = site.stack.slaves
    strict, trusted, pooled = (f"{folder}/{site.name}" for folder in ("strict", "sales", "out/results"))
    specs = {name: DatasetSpec.model_validate(one["spec"]) for name, one in site.stack.config["datasets"].items()}

    def works(s3, key):
        s3.put_object(Bucket=site.lake, Key=key, Body=(body := random.randbytes(9)))
        listed = s3.list_objects_v2(Bucket=site.lake, Prefix=key)["KeyCount"]
        return (read(s3, site.lake, key), listed) == (body, 1)

    def refusals(s3):
        return {
            code_of(s3.get_object, Bucket=site.lake, Key=pooled),
            code_of(s3.put_object, Bucket=site.lake, Key=pooled, Body=b"new"),
            code_of(s3.put_object, Bucket=site.lake, Key=pooled, Body=b"new", Tagging="a=b"),
            code_of(s3.list_objects_v2, Bucket=site.lake, Prefix="out/"),
            code_of(s3.get_object, Bucket="sales", Key=site.name),
        }

    assert works(site.s3, trusted)
    old = read(other.s3, "sales", site.name)
    with Agent(slave, site.relay.url, datasets=["sales"]) as restarted, away(site, slave):
        # The master tells the other slave.
        assert works(site.s3, strict)
        assert works(site.s3, trusted)
        assert read(other.s3, "sales", site.name) == read(site.origin, site.lake, trusted) != old
        restarted.kill()
        restarted.start()
        told = first_routes("team", specs, ["results"], ["sales"])
        with Agent(slave, site.relay.url, datasets=["sales"], routes=told) as new:
            for s3 in (site.s3, restarted.s3, new.s3):
                assert works(s3, strict)
                assert refusals(s3) == {"ServiceUnavailable"}
            assert new.stop() == 0
        assert not [request for request in site.from_agent() if request.key.startswith("out/")]

        site.stack.master.kill()
        try:
            assert works(site.s3, strict)
            before = read(site.s3, site.lake, trusted)
            assert code_of(site.s3.put_object, Bucket=site.lake, Key=trusted, Body=b"new") == "ServiceUnavailable"
            assert read(site.origin, site.lake, trusted) == before
        finally:
            site.stack.master.start()
