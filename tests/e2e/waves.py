"""A cold Indexed Job of several waves, whose pods each read one object and then compute."""

import hashlib
import random
import time
import uuid
from dataclasses import dataclass

from tests.e2e.harness.cluster import eventually

SCRIPT = """
import hashlib, json, os, time
import boto3
s3 = boto3.client("s3")
began = time.monotonic()
body = s3.get_object(Bucket="data", Key=os.environ["PREFIX"] + os.environ["JOB_COMPLETION_INDEX"])["Body"]
digest = hashlib.sha256()
for chunk in body.iter_chunks(2**20):
    digest.update(chunk)
read = time.monotonic()
hashlib.pbkdf2_hmac("sha256", digest.digest(), b"salt", int(os.environ["ROUNDS"]))
print(json.dumps({"sha256": digest.hexdigest(), "reading": read - began, "computing": time.monotonic() - read}))
"""


@dataclass
class Outcome:
    seconds: float
    # Means over the pods.
    reading: float
    computing: float
    # Bytes. What was prefetched and not used by the job's end counts as wasted.
    origin: int
    prefetched: int
    wasted: int
    local: int


def run_waves(team, lake, profile, pods, parallelism, size, rounds):
    """On new objects and as a new job class, so that nothing is cached and nothing about the job is known."""
    name = f"waves-{uuid.uuid4().hex[:6]}"
    keys = [f"{name}/{index}" for index in range(pods)]
    lake.fill(keys, size)
    before, origin_before = team.status().prefetched, lake.link.body_bytes
    options = {"inputs": f"s3://data/{name}/{{index}}", "env": {"PREFIX": f"{name}/", "ROUNDS": str(rounds)}}

    began = time.monotonic()
    team.apply(team.job(name, SCRIPT, pods, parallelism, profile=profile, **options))
    team.wait_ended(name)
    seconds = time.monotonic() - began

    finished = team.finish(name)
    results = [pod.result for pod in finished]
    for key, result in zip(keys, results, strict=True):
        assert result["sha256"] == hashlib.sha256(random.Random(key).randbytes(size)).hexdigest(), key

    def reported():
        status = team.status([pod.pod["metadata"]["uid"] for pod in finished])
        return sum(traffic.total for traffic in status.pods.values()) >= pods * size and status

    status = eventually(reported)
    prefetched = status.prefetched.fetched - before.fetched
    return Outcome(
        seconds,
        sum(result["reading"] for result in results) / pods,
        sum(result["computing"] for result in results) / pods,
        lake.link.body_bytes - origin_before,
        prefetched,
        prefetched - (status.prefetched.used - before.used),
        sum(sum(traffic.local.values()) for traffic in status.pods.values()),
    )
