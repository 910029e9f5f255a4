"""Runs in a pod: reads and writes through Tierline for ever, checks every byte, and logs its tally as JSON."""

import itertools
import json
import os
import random
import socket
import threading
import time
from collections import Counter
from pathlib import Path

import boto3
from botocore.config import Config

MIB = 1024 * 1024
OBJECTS, OBJECT_SIZE = [f"part-{n}" for n in range(6)], 5 * MIB + 17
STOP = Path("/tmp/stop")
PAUSE = 0.25


def value(key, version, size):
    return f"{version:012d}".encode() + random.Random(f"{key} {version}").randbytes(size - 12)


def version_of(key, data, size):
    """None unless `data` is one whole value of that key."""
    return int(data[:12]) if data[:12].isdigit() and data == value(key, int(data[:12]), size) else None


class Load:
    def __init__(self):
        self.done, self.errors, self.wrong = Counter(), [], []
        # By bucket/key: the last version acknowledged, the last one attempted, and their size.
        self.written = {}
        self.s3 = boto3.client("s3")  # default retries and timeouts
        self._expected = {key: random.Random(key).randbytes(OBJECT_SIZE) for key in OBJECTS}
        self._versions = itertools.count(1)
        self._slaves = {}
        self._making_client = threading.Lock()

    def read(self, bucket):
        key, start = random.choice(OBJECTS), random.randrange(OBJECT_SIZE)
        stop = min(OBJECT_SIZE, start + random.choice([100, 64 * 1024, 2 * MIB]))
        data = self.s3.get_object(Bucket=bucket, Key=key, Range=f"bytes={start}-{stop - 1}")["Body"].read()
        if data != self._expected[key][start:stop]:
            self.wrong.append(f"{bucket}/{key} has other bytes at {start}-{stop}")

    def write(self, bucket):
        key, size = f"small-{random.randrange(8)}", 100_000
        self._write(bucket, key, size, lambda data: self.s3.put_object(Bucket=bucket, Key=key, Body=data))

    def upload(self, bucket):
        """Slowly, so that whatever happens does so in the middle of an upload."""
        where = {"Bucket": bucket, "Key": "large"}

        def send(data):
            upload = where | {"UploadId": self.s3.create_multipart_upload(**where)["UploadId"]}
            parts = []
            for number, part in enumerate([data[: 5 * MIB], data[5 * MIB :]], 1):
                etag = self.s3.upload_part(**upload, PartNumber=number, Body=part)["ETag"]
                parts.append({"PartNumber": number, "ETag": etag})
                time.sleep(1.5)
            self.s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})

        self._write(bucket, "large", 5 * MIB + 1000, send)

    def _write(self, bucket, key, size, send):
        name, version = f"{bucket}/{key}", next(self._versions)
        self.written[name] = self.written.get(name, [0])[0], version, size
        send(value(key, version, size))
        self.written[name] = version, version, size
        self._check(self.s3, bucket, key, version, size)
        try:
            self._check(self._some_slave(), bucket, key, version, size)
            self.done["seen elsewhere"] += 1
        except Exception:
            pass  # that slave may be the one that is down; if it does answer, it must be right

    def _check(self, client, bucket, key, version, size):
        try:
            found = version_of(key, client.get_object(Bucket=bucket, Key=key)["Body"].read(), size)
        except client.exceptions.NoSuchKey:
            found = "nothing"
        if found != version:
            self.wrong.append(
                f"{bucket}/{key} gave {found} from {client.meta.endpoint_url} after {version} was written"
            )

    def _some_slave(self):
        host = random.choice(socket.gethostbyname_ex("tierline-peers")[2])
        with self._making_client:
            if host not in self._slaves:
                impatient = Config(connect_timeout=0.5, read_timeout=5, retries={"total_max_attempts": 1})
                keys = {"aws_access_key_id": "load", "aws_secret_access_key": os.environ["SLAVES_KEY"]}
                self._slaves[host] = boto3.client("s3", endpoint_url=f"http://{host}:9000", config=impatient, **keys)
        return self._slaves[host]

    def repeat(self, kind, bucket):
        while not STOP.exists():
            try:
                getattr(self, kind)(bucket)
                self.done[f"{kind} {bucket}"] += 1
            except Exception as error:
                self.errors.append(f"{time.strftime('%T')} {kind} {bucket}: {error!r:.300}")
            time.sleep(PAUSE)

    def tally(self, stopped):
        return {
            "done": dict(self.done),
            "errors": len(self.errors),
            "last_errors": self.errors[-5:],
            "wrong": self.wrong[:5],
            "written": dict(self.written),
            "stopped": stopped,
        }


if __name__ == "__main__":
    load = Load()
    threads = [threading.Thread(target=load.repeat, args=work.split()) for work in os.environ["WORK"].split(",")]
    for thread in threads:
        thread.start()
    while any(thread.is_alive() for thread in threads):
        print(json.dumps(load.tally(stopped=False)))
        time.sleep(0.5)
    print(json.dumps(load.tally(stopped=True)))
