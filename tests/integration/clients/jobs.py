"""A job for each client: `python jobs.py NAME URL`. Each has only the settings that docs/tasks/clients.md gives it."""

import os
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.request import urlopen

ROWS = {"day": ["a b", "c"] * 500, "value": list(range(1000))}
TOTAL = sum(ROWS["value"])
# Several parts for each client.
LARGE = random.Random(5).randbytes(17 * 1024 * 1024)


def run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def with_boto3(url):
    import awscrt.s3
    import boto3
    from boto3.s3.transfer import TransferConfig

    # As on AWS's large GPU machines, where boto3 would choose the CRT by itself.
    awscrt.s3.is_optimized_for_system = lambda: True
    bucket, _, key = url.removeprefix("s3://").partition("/")
    s3, classic = boto3.client("s3"), TransferConfig(preferred_transfer_client="classic")
    Path("up").write_bytes(LARGE)
    s3.upload_file("up", bucket, key, Config=classic)
    s3.download_file(bucket, key, "down", Config=classic)
    assert Path("down").read_bytes() == LARGE
    with subprocess.Popen(["cat", "up"], stdout=subprocess.PIPE) as unseekable:
        s3.upload_fileobj(unseekable.stdout, bucket, f"{key}-piped", Config=classic)
    assert s3.get_object(Bucket=bucket, Key=f"{key}-piped")["Body"].read() == LARGE


def with_duckdb(url):
    import duckdb
    import duckdb_extensions

    duckdb_extensions.import_extension("httpfs")
    duckdb.sql("SET s3_url_style = 'path'")
    if "DUCKDB_S3_ENDPOINT" not in os.environ:
        agent = os.environ["AWS_ENDPOINT_URL_S3"].removeprefix("http://")
        duckdb.sql(f"SET s3_endpoint = '{agent}'; SET s3_use_ssl = false")
    rows = "SELECT range AS value, range % 2 AS day FROM range(1000)"
    duckdb.sql(f"COPY ({rows}) TO '{url}/table' (FORMAT parquet, PARTITION_BY day)")
    duckdb.sql(f"COPY ({rows}) TO '{url}/rows.csv'")
    for source in ("table/*/*.parquet", "rows.csv"):
        assert duckdb.sql(f"SELECT sum(value) FROM '{url}/{source}'").fetchone() == (TOTAL,)


def with_polars(url):
    import polars

    frame = polars.DataFrame(ROWS)
    frame.write_parquet(f"{url}/a.parquet")
    frame.lazy().sink_parquet(f"{url}/b.parquet")
    assert polars.read_parquet(f"{url}/a.parquet").equals(frame)
    assert polars.scan_parquet(f"{url}/*.parquet").select("value").sum().collect().item() == 2 * TOTAL


def with_pandas(url):
    import pandas

    frame = pandas.DataFrame(ROWS)
    frame.to_csv(f"{url}/rows.csv", index=False)
    assert pandas.read_csv(f"{url}/rows.csv").equals(frame)
    frame.to_parquet(f"{url}/table", partition_cols=["day"])
    assert pandas.read_parquet(f"{url}/table")["value"].sum() == TOTAL


def with_deltalake(url):
    import pyarrow
    from deltalake import DeltaTable, write_deltalake

    rows = pyarrow.table(ROWS)
    write_deltalake(url, rows)
    # Both have seen version 0, so both try for version 1, and one must be refused and try again.
    writers = [DeltaTable(url), DeltaTable(url)]
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(lambda table: [write_deltalake(table, rows, mode="append") for _ in range(3)], writers))
    table = DeltaTable(url)
    assert table.version() == 6
    table.optimize.compact()
    assert len(table.vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)) == 7
    # The pyarrow engine calls Python from threads of its own, which can abort the process as it exits.
    assert DeltaTable(url).to_pyarrow_table(engine="datafusion").num_rows == 7000


def with_pyiceberg(url):
    import pyarrow
    from pyiceberg.catalog import load_catalog

    settings = {"s3.endpoint": os.environ["AWS_ENDPOINT_URL_S3"], "s3.region": os.environ["AWS_REGION"]}
    catalog = load_catalog("lake", uri="sqlite:///catalog.db", warehouse=url, **settings)
    catalog.create_namespace("shop")
    rows = pyarrow.table(ROWS)
    table = catalog.create_table("shop.sales", rows.schema)
    table.append(rows)
    table.append(rows)
    table.delete("day == 'c'")
    assert catalog.load_table("shop.sales").scan().to_arrow().num_rows == 1000


def with_aws(url):
    Path("up").mkdir()
    Path("up/large").write_bytes(LARGE)
    Path("up/a b+é").write_bytes(b"")
    run("aws", "s3", "sync", "up", f"{url}/up")
    run("aws", "s3", "mv", "--recursive", f"{url}/up", f"{url}/moved")
    run("aws", "s3", "sync", url, "down")
    found = {str(path): path.read_bytes() for path in Path("down").rglob("*") if path.is_file()}
    assert found == {"down/moved/large": LARGE, "down/moved/a b+é": b""}

    run("aws", "configure", "set", "s3.signature_version", "s3v4")
    assert urlopen(run("aws", "s3", "presign", f"{url}/moved/large").decode().strip()).read() == LARGE


def with_s5cmd(url):
    os.environ.setdefault("S3_ENDPOINT_URL", os.environ["AWS_ENDPOINT_URL_S3"])
    Path("large").write_bytes(LARGE)
    run("s5cmd", "cp", "--part-size=5", "large", f"{url}/large")
    run("s5cmd", "mv", f"{url}/large", f"{url}/a b/moved")
    run("s5cmd", "cp", "--part-size=5", f"{url}/*", "down/")
    assert Path("down/a b/moved").read_bytes() == LARGE
    assert run("s5cmd", "rm", f"{url}/*").decode() == f"rm {url}/a b/moved\n"


def with_s3torchconnector(url):
    from s3torchconnectorclient._mountpoint_s3_client import MountpointS3Client

    bucket, _, home = url.removeprefix("s3://").partition("/")
    direct = "AWS_ENDPOINT_URL" in os.environ
    setting = {"force_path_style": True} if direct else {"endpoint": os.environ["AWS_ENDPOINT_URL_S3"]}
    client = MountpointS3Client(os.environ["AWS_REGION"], **setting)
    objects = {f"{home}/_SUCCESS": b"", f"{home}/checkpoint": LARGE}
    for key, body in objects.items():
        stream = client.put_object(bucket, key)
        stream.write(body)
        stream.close()
    listed = {one.key: one.size for page in client.list_objects(bucket, f"{home}/") for one in page.object_info}
    assert listed == {key: len(body) for key, body in objects.items()}
    # This client cannot read an empty object from SeaweedFS, whose 416 the agent passes on.
    if not direct:
        del objects[f"{home}/_SUCCESS"]
    assert {key: b"".join(client.get_object(bucket, key)) for key in objects} == objects
    assert b"".join(client.get_object(bucket, f"{home}/checkpoint", 5, 9)) == LARGE[5:9]
    client.copy_object(bucket, f"{home}/checkpoint", bucket, f"{home}/copy")
    client.delete_object(bucket, f"{home}/checkpoint")
    assert client.head_object(bucket, f"{home}/copy").size == len(LARGE)


JOBS = {name.removeprefix("with_"): job for name, job in globals().items() if name.startswith("with_")}

if __name__ == "__main__":
    JOBS[sys.argv[1]](sys.argv[2])
