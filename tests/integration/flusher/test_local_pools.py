"""Pools under `tierline serve`."""

import json
import os

import psutil

from tests.integration.flusher.conftest import MIB, POOLED, data
from tests.support.clients import read
from tests.support.processes import eventually, tierline
from tests.support.serve import KEYS, Serve, origin_secret, resource

TIER = resource("CacheTier", "memory", medium="Memory", capacity="16Mi")


def pooled(lake, **spec):
    pool = resource("BurstBufferPool", "fast", **{"mode": "ALW", "memory": "32Mi", **spec})
    return TIER, origin_secret(), pool, resource("Dataset", "out", **lake.spec(**POOLED))


def memcached_of(serve):
    return [child for child in psutil.Process(serve.pid).children() if child.name() == "memcached"]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_memcached_is_restarted_but_never_left_behind_and_writes_survive(tmp_path, lake):
    with Serve(tmp_path, *pooled(lake)) as serve:
        assert "share this machine" in serve.output()
        lake.link.down = True
        serve.s3.put_object(Bucket="out", Key="first", Body=data(MIB))
        first = memcached_of(serve)
        assert len(first) == 2
        assert all(server.uids().real != 0 for server in first)
        first[0].kill()
        eventually(lambda: len(set(memcached_of(serve)) - set(first)) == 1, retry=psutil.NoSuchProcess)
        eventually(lambda: serve.metric("tierline_memcached_up") == 2)

        family = psutil.Process(serve.pid).children(recursive=True)
        serve.kill()
        eventually(lambda: all(map(is_gone, family)))
        serve.write(*pooled(lake, replicas=3))
        serve.start()
        serve.s3.put_object(Bucket="out", Key="second", Body=b"buffered while the origin is still down")
        assert read(serve.s3, "out", "first") == data(MIB)
        assert serve.metric("tierline_buffer_unflushed_objects") == 2

        lake.link.down, lake.link.rate = False, 2 * MIB
        eventually(lambda: lake.get("first") == data(MIB) and lake.get("second"))
        serve.s3.put_object(Bucket="out", Key="last", Body=data(MIB))
        assert serve.stop() == 0
        assert lake.get("last") == data(MIB)
        assert "Traceback" not in serve.output()


def test_journals_are_flushed_to_their_own_origin_after_the_yaml_has_changed(tmp_path, lake):
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    with Serve(tmp_path, *pooled(lake)) as serve:
        lake.link.down = True
        serve.s3.put_object(Bucket="out", Key="before", Body=b"for the lake")
        serve.kill()
        serve.write(TIER, resource("Dataset", "out", origin={"path": str(elsewhere)}, access="ReadWrite"))
        serve.start()
        assert read(serve.s3, "out", "before") == b"for the lake"
        lake.link.down = False
        eventually(lambda: "writes of out are flushed" in serve.output())
        serve.s3.put_object(Bucket="out", Key="after", Body=b"for the folder")
        assert (lake.get("before"), lake.get("after")) == (b"for the lake", None)
        assert (elsewhere / "after").exists()
        assert not (elsewhere / "before").exists()

        serve.kill()
        identity = serve.state / "pools/fast/0/identity.json"
        identity.write_text(json.dumps(json.loads(identity.read_text()) | {"version": 4}))
        refused = tierline(*serve.command[1:], env=os.environ | KEYS)
        assert refused.returncode == 1
        assert "has format 4; this release reads 1 to 3" in refused.stderr
