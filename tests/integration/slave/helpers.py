import functools
import http.client
import os
import random
import signal
import socket
import time
import uuid
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from botocore.exceptions import ClientError

from tests.support.clients import read
from tests.support.processes import eventually
from tierline.api.tier import CacheTierSpec
from tierline.master.nodes import _UNKNOWN_TIER
from tierline.messages import master
from tierline.messages import slave as calls
from tierline.store import StoreError

KIB, MIB = 1024, 1024 * 1024


def content(size, seed=0):
    return random.Random(seed).randbytes(size)


def add_dataset(stack, dataset):
    """Make it the only Dataset, under a new name, once every daemon has it."""
    name = f"data-{uuid.uuid4().hex[:8]}"
    stack.configure(datasets={name: dataset})
    for slave in stack.slaves:
        eventually(lambda slave=slave: slave.call(calls.CHECK, calls.Check(name)), retry=StoreError)
    eventually(lambda: name in status(stack).datasets and not any(tier.used for tier in status(stack).tiers.values()))
    wait_for_room(stack)
    return name


def outlast_drift():
    """A slave believes a peer's answer only if it was asked for after the slave opened the Dataset.

    It adds the call's time and 1% to the answer's age, so one from the Dataset's first moments would cost a look-up.
    """
    time.sleep(2)


def wait_for_room(stack):
    """Until the master has every slave's tiers as configured: as fast, and as large less a little for headers.

    The size comes from the slave's configuration and the speed from the master's, and either may arrive first.
    """
    specs = {name: CacheTierSpec.model_validate(tier) for name, tier in stack.config["tiers"].items()}

    def known():
        slaves = status(stack).slaves
        assert len(slaves) == len(stack.slaves)
        for slave in slaves:
            assert specs.keys() <= slave.tiers.keys()
            for name, room in slave.tiers.items():
                size = specs[name].capacity if name in specs else 0
                assert 0.98 * size <= room.capacity <= size
                assert slave.scores[name] == specs.get(name, _UNKNOWN_TIER).score
        return True

    eventually(known)


def status(stack, *pods):
    return stack.master.call(master.STATUS, master.StatusQuery(list(pods)))


def wait_for_leases(stack):
    eventually(lambda: all(slave.metric("tierline_slave_lease_held") for slave in stack.slaves))


@contextmanager
def frozen(role):
    role.child.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        role.child.send_signal(signal.SIGCONT)


def holders(stack, bucket, key):
    """The bytes of an object that the master places on each node, counting a block once for each node."""
    [found] = stack.master.call(master.LOCATE, master.Locate([f"s3://{bucket}/{key}"], resolve=False)).inputs
    sizes = {}
    for extent in (extent for located in found.objects for extent in located.extents):
        for node in {copy.node for copy in extent.copies if not copy.arriving}:
            sizes[node] = sizes.get(node, 0) + extent.size
    return sizes


def value(client, bucket, key):
    """None if there is no such key."""
    try:
        return read(client, bucket, key)
    except ClientError as error:
        if error.response["Error"]["Code"] != "NoSuchKey":
            raise
        return None


def part(client, bucket, key, start, stop):
    return read(client, bucket, key, Range=f"bytes={start}-{stop - 1}")


def load(slave, bucket, *keys, **options):
    found = slave.call(calls.HEAD, calls.Head(bucket, list(keys)))
    return slave.call(calls.FETCH, calls.Fetch(bucket, [calls.Wanted(info) for info in found.objects], **options))


@functools.cache
def _presigner(slave, pod):
    return slave.client(pod, signature_version="s3v4")


def send_get(slave, bucket, key, headers=None, receive_buffer=None, pod="pod"):
    """A connection on which a GET has been sent, and nothing read yet."""

    url = urlsplit(_presigner(slave, pod).generate_presigned_url("get_object", {"Bucket": bucket, "Key": key}))
    connection = http.client.HTTPConnection(url.hostname, url.port)
    connection.sock = socket.socket()
    if receive_buffer:
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
    connection.sock.settimeout(120)
    connection.sock.connect((url.hostname, url.port))
    connection.request("GET", f"{url.path}?{url.query}", headers=headers or {})
    return connection


def block_files(slave, tier="ssd"):
    return sorted(path for path in (slave.folders[tier] / "blocks").iterdir() if path.name != "lock")


def disk_use(slave, tier="ssd"):
    """Files are measured after they are listed, so one that replaces another is never counted beside it."""
    total = 0
    for path in block_files(slave, tier):
        with suppress(FileNotFoundError):
            total += os.stat(path).st_size
    return total


def peak_memory(process):
    with open(f"/proc/{process.pid}/status") as lines:
        return next(int(line.split()[1]) * KIB for line in lines if line.startswith("VmHWM"))
