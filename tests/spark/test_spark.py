"""One query, with nothing added but the settings that docs/tasks/spark.md gives."""

import io
import json
import re

import pyarrow.parquet as pq
import pytest

from benchmarks.demo import GENERATE
from benchmarks.demo_report import LINK_RATE, MIB
from benchmarks.report import Row, report
from tests.e2e.harness.cluster import ROOT, WORKERS, condition, eventually
from tests.e2e.harness.operator import events
from tests.e2e.harness.origin import Lake
from tests.e2e.harness.team import Team, resource, secret
from tests.spark.submit import EXECUTORS, Spark
from tests.support.clients import read

pytestmark = pytest.mark.timeout(3600)

# TPC-H's published answer at scale 1: the items in each group.
ITEMS = {("A", "F"): 1478493, ("N", "F"): 38854, ("N", "O"): 2920374, ("R", "F"): 1478870}
# With spark-hadoop-cloud on its class path, Spark would choose the magic committer.
RENAMING_COMMITTER = {
    "spark.sql.sources.commitProtocolClass": (
        "org.apache.spark.sql.execution.datasources.SQLHadoopMapReduceCommitProtocol"
    ),
    "spark.sql.parquet.output.committer.class": "org.apache.parquet.hadoop.ParquetOutputCommitter",
}


def recipe(lake):
    text = re.search(r"```properties\n(.*?)```", (ROOT / "docs/tasks/spark.md").read_text(), re.DOTALL)[1]
    return dict(line.split() for line in text.replace("s3://lake/", f"s3://{lake.bucket}/").splitlines())


def answer(client, bucket, prefix):
    keys = [one["Key"] for one in client.list_objects_v2(Bucket=bucket, Prefix=prefix)["Contents"]]
    tables = (pq.read_table(io.BytesIO(read(client, bucket, key))) for key in keys if key.endswith(".parquet"))
    rows = sorted(tuple(row.values()) for table in tables for row in table.to_pylist())
    assert [(row[:2], row[-1]) for row in rows] == list(ITEMS.items())
    return rows


@pytest.fixture(scope="module")
def lake(origin):
    with Lake(origin) as lake:
        yield lake


@pytest.fixture(scope="module")
def team(cluster, lake):
    with Team(cluster) as team:
        team.apply(
            secret("lake", lake.keys),
            resource("CacheTier", "memory", medium="Memory", capacity="384Mi"),
            resource("Dataset", "lineitem", **lake.spec("lineitem/")),
        )
        team.run(GENERATE, profile=None, env=lake.env | {"BUCKET": lake.bucket, "SCALE": 1, "PARTS": 8})
        team.wait_ready(slaves=len(WORKERS))
        lake.link.rate = LINK_RATE
        yield team


@pytest.fixture(scope="module")
def spark(spark_image, team, lake):
    return Spark(team, lake, spark_image)


def test_a_query_runs_unchanged_beside_its_data_and_reads_the_origin_once(team, lake, spark):
    reports, home, rows = f"reports-{team.name}", WORKERS[2], []
    lake.client.create_bucket(Bucket=reports)

    def run(name, settings):
        before = lake.link.body_bytes
        done = spark.run(
            name, f"s3a://{lake.bucket}/lineitem/", f"s3a://{reports}/{name}/", RENAMING_COMMITTER | settings
        )
        taken = lake.link.body_bytes - before
        detail = f"{done.wall:.0f} s in all; {taken / MIB:.0f} MiB from the origin"
        rows.append(Row(f"The query, {name}", done.query, " s", detail=detail))
        return done, taken, answer(lake.client, reports, f"{name}/")

    size = sum(one["Size"] for one in lake.client.list_objects_v2(Bucket=lake.bucket)["Contents"])
    _, _, wanted = run("uncached", {})
    # The first run leaves all of the data on one node. By chance, the next one's executors would be spread out.
    _, taken, found = run("cold", recipe(lake) | {"spark.kubernetes.node.selector.kubernetes.io/hostname": home})
    assert found == wanted
    assert taken == pytest.approx(size, rel=0.1)
    warm, taken, found = run("warm", recipe(lake))
    report("spark", rows)
    assert found == wanted
    assert taken == 0
    assert [pod["spec"]["nodeName"] for pod in warm.executors] == [home] * EXECUTORS
    for pod in warm.executors:
        assert "share of the executors' input" in dict(events(team, f"Pod/{pod['metadata']['name']}"))["Placed"]


def test_the_magic_committer_writes_through_a_pool_and_aborts_what_an_earlier_job_left(team, lake, spark):
    pool = "burstbufferpool/fast"
    team.apply(
        resource("BurstBufferPool", "fast", mode="ALW", memory="32Mi", replicas=2, journal={"capacity": "64Mi"}),
        resource("Dataset", "results", **lake.spec("results/", access="ReadWrite", burstBufferPool="fast")),
    )
    team.wait_ready()
    eventually(lambda: condition(team.get(pool), "Buffering").get("status") == "True")
    python = team.shell()
    python("s3.create_multipart_upload(Bucket='results', Key='q1/left.parquet')")
    open_uploads = "print([one['Key'] for one in s3.list_multipart_uploads(Bucket='results').get('Uploads', [])])"
    assert python(open_uploads) == "['q1/left.parquet']"

    done = spark.run("magic", f"s3a://{lake.bucket}/lineitem/", f"s3a://{lake.bucket}/results/q1/", recipe(lake))
    report("spark-magic", [Row("The query, with the magic committer", done.query, " s")])
    assert python(open_uploads) == "[]"
    team.tierline("flush", "results")
    assert json.loads(lake.get("results/q1/_SUCCESS"))["committer"] == "magic"
    answer(lake.client, lake.bucket, "results/q1/")
