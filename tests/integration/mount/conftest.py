import uuid
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.clients import read
from tests.support.mount import Mount
from tests.support.origin import Lake
from tests.support.serve import Serve, origin_secret, resource


@pytest.fixture(scope="package")
def origins(tmp_path_factory):
    folder = tmp_path_factory.mktemp("origins")
    for name in ("files", "fixed"):
        (folder / name).mkdir()
    return folder


@pytest.fixture(scope="package")
def serve(tmp_path_factory, s3_server, origins):
    """`data` is on S3, `files` is on a file system, and `fixed` is ReadOnly."""
    with Lake(s3_server) as lake:
        # Not through the lake's link, a thread of this process, which a call that keeps the interpreter would stop.
        data = lake.spec(access="ReadWrite")
        data["origin"]["s3"]["endpoint"] = s3_server.url
        objects = [
            resource("CacheTier", "memory", medium="Memory", capacity="256Mi"),
            resource("Dataset", "data", **data),
            resource("Dataset", "files", origin={"path": str(origins / "files")}, access="ReadWrite"),
            resource("Dataset", "fixed", origin={"path": str(origins / "fixed")}, maxStaleness="1h"),
        ]
        with Serve(tmp_path_factory.mktemp("serve"), *objects, origin_secret()) as serve:
            serve.lake = lake
            yield serve


@pytest.fixture(scope="package")
def mounts(serve, tmp_path_factory):
    """Two mounts of `data`, as on two nodes."""
    folder = tmp_path_factory.mktemp("mounts")
    with (
        Mount(serve.endpoint, "s3://data", folder / "here", "--stat-cache=1h", limit=3600) as here,
        Mount(serve.endpoint, "s3://data/", folder / "there", "--stat-cache=1h", limit=3600) as there,
    ):
        yield here, there


@dataclass
class Place:
    """One new folder of a Dataset: through two mounts, and through S3."""

    here: Path
    there: Path
    s3: object
    prefix: str
    bucket: str = "data"

    def put(self, name, data, **options):
        self.s3.put_object(Bucket=self.bucket, Key=self.prefix + name, Body=data, **options)

    def get(self, name):
        return read(self.s3, self.bucket, self.prefix + name)

    def keys(self):
        listed = self.s3.list_objects_v2(Bucket=self.bucket, Prefix=self.prefix).get("Contents", [])
        return [name for one in listed if (name := one["Key"].removeprefix(self.prefix))]


@pytest.fixture
def place(serve, mounts):
    name = uuid.uuid4().hex
    with mounts[0].at_most(), mounts[1].at_most():
        (mounts[0] / name).mkdir()
        yield Place(mounts[0] / name, mounts[1] / name, serve.s3, f"{name}/")


@pytest.fixture(scope="package")
def uncached_mounts(serve, tmp_path_factory):
    """For `data` and for `files`, two mounts whose `stat` is always current."""
    folder = tmp_path_factory.mktemp("uncached")
    with ExitStack() as stack:

        def mount(bucket, name):
            url, flag = f"s3://{bucket}", "--stat-cache=0s"
            return stack.enter_context(Mount(serve.endpoint, url, folder / f"{bucket}-{name}", flag, limit=3600))

        yield {bucket: (mount(bucket, "here"), mount(bucket, "there")) for bucket in ("data", "files")}


@pytest.fixture(params=["data", "files"], ids=["S3", "file system"])
def anywhere(request, serve, uncached_mounts):
    """A `Place` on each kind of origin."""
    name, (here, there) = uuid.uuid4().hex, uncached_mounts[request.param]
    with here.at_most(), there.at_most():
        (here / name).mkdir()
        yield Place(here / name, there / name, serve.s3, f"{name}/", request.param)
