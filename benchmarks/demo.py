"""One pyarrow Indexed Job over TPC-H Parquet, three ways: from the origin, cached, and cached and placed.

The second only adds the label, and the third is the same Job again, placed by what the second read. Both have every
default, so the origin checks each read.
"""

import argparse
import sys
import time
from collections import Counter

from benchmarks.demo_report import LINK_RATE, PARALLELISM, QUERY, Run, by_source, say, show, tier_sizes
from tests.e2e.harness.cluster import WORKERS, Cluster, eventually
from tests.e2e.harness.origin import Lake, Origin
from tests.e2e.harness.team import Team, resource, secret
from tierline.messages import master

GENERATE = """
    import os, subprocess, boto3
    s3, parts = boto3.client("s3"), int(os.environ["PARTS"])
    for part in range(parts):
        options = [f"--scale-factor={os.environ['SCALE']}", f"--parts={parts}", f"--part={part + 1}"]
        data = subprocess.check_output(["tpchgen-cli", "parquet", "--tables=lineitem", "--stdout", *options])
        s3.put_object(Bucket=os.environ["BUCKET"], Key=f"lineitem/part-{part:05d}.parquet", Body=data)
"""


class Demo:
    def __init__(self, team, lake, parts):
        self.team, self.lake, self.parts = team, lake, parts
        self.url = f"s3://{lake.bucket}/lineitem/"

    def three_ways(self, scale):
        say(f"write TPC-H lineitem at scale {scale:g} to the origin, as {self.parts} Parquet files")
        env = self.lake.env | {"BUCKET": self.lake.bucket, "SCALE": scale, "PARTS": self.parts}
        self.team.run(GENERATE, profile=None, env=env)
        self.size = sum(one["Size"] for one in self.lake.client.list_objects_v2(Bucket=self.lake.bucket)["Contents"])
        self.lake.link.rate = LINK_RATE
        direct = self._run("direct", "Origin", profile=None)

        self._start_cache()
        warm = self._warm()
        cached = self._run("cached", "Cache, any node")
        self.team.kubectl("delete", "job/cached", "--cascade=foreground")

        if self._cache_state() != warm:
            say("that run moved data, so put the cache back as it was")
            self.team.tierline("evict", self.url)
            if self._warm() != warm:
                raise RuntimeError("the cache could not be brought back to the same state")
        placed = self._run("cached", "Cache, Tierline's placement")
        return direct, cached, placed

    def _start_cache(self):
        memory, ssd = tier_sizes(self.size)
        self.team.apply(
            secret("lake", self.lake.keys),
            resource("CacheTier", "memory", medium="Memory", capacity=memory),
            resource("CacheTier", "ssd", medium="SSD", capacity=ssd),
            resource("Dataset", "tpch", **self.lake.spec()),
        )
        self.team.wait_ready(slaves=len(WORKERS))

    def _warm(self):
        say("warm the cache")
        self.team.tierline("warm", self.url)
        return self._cache_state()

    def _cache_state(self):
        [found] = self.team.call(master.LOCATE, master.Locate([self.url])).inputs
        return {
            (one.version.key, block, copy.node, copy.tier)
            for one in found.objects
            for extent in one.extents
            for block in extent.blocks
            for copy in extent.copies
        }

    def _run(self, name, title, **options):
        say(f"run the Job: {title}")
        through_cache = name != "direct"
        served_before = self._served() if through_cache else Counter()
        origin_before, started = self.lake.link.body_bytes, time.monotonic()
        env = self.lake.env | {"BUCKET": self.lake.bucket}
        self.team.apply(self.team.job(name, QUERY.read_text(), self.parts, PARALLELISM, env=env, **options))
        self.team.wait_ended(name)
        wall = time.monotonic() - started
        results = [pod.result for pod in self.team.finish(name)]
        size = sum(result["bytes"] for result in results)
        served = Counter(origin=size)
        if through_cache:
            eventually(lambda: (self._served() - served_before).total() >= size)  # slaves report a moment later
            served = self._served() - served_before
        return Run(title, wall, results, served, self.lake.link.body_bytes - origin_before)

    def _served(self):
        return by_source(self.team.status().traffic)


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="It needs the cluster of `make cluster`.")
    parser.add_argument("--scale", type=float, default=2, help="TPC-H scale factor; 1 is about 220 MiB")
    parser.add_argument("--parts", type=int, default=12, help="files, and pods in the Job")
    options = parser.parse_args()
    cluster = Cluster()
    say("install the chart, and start an S3 server")
    with Origin(cluster) as origin:
        cluster.install()
        with Team(cluster) as team, Lake(origin) as lake:
            demo = Demo(team, lake, options.parts)
            try:
                runs = demo.three_ways(options.scale)
            except Exception:
                print(team.dump(), file=sys.stderr)
                raise
    show(
        runs,
        demo.size,
        "The whole job includes starting its pods. The last two are one Job with the label alone, run twice.",
    )


if __name__ == "__main__":
    main()
