"""Alluxio 2.9: a master, a worker, its S3 proxy and its FUSE client."""

import subprocess
from pathlib import Path

from benchmarks.client import Client
from benchmarks.peers.system import BUILD, MOUNT_SECONDS, System
from tests.support import origin
from tests.support.mount import Mounted
from tests.support.processes import Process, free_port

_JARS = BUILD / "alluxio"
# Hadoop's, which clash with Alluxio's own.
_UNWANTED = ("slf4j-reload4j", "jsr311-api", "jersey-core-1", "jersey-client-1", "jersey-servlet-1")
_OPENS = ("java.lang", "java.nio", "java.util", "sun.nio.ch", "jdk.internal.misc", "jdk.internal.ref")
_PROPERTIES = """
alluxio.master.update.check.enabled=false
alluxio.home={folder}
alluxio.web.ui.enabled=false
alluxio.master.journal.type=UFS
alluxio.master.journal.folder={folder}/journal
alluxio.master.metastore=HEAP
alluxio.master.worker.connect.wait.time=1sec
alluxio.user.rpc.retry.max.sleep=1sec
alluxio.security.authentication.type=NOSASL
alluxio.security.authorization.permission.enabled=false
alluxio.master.mount.table.root.ufs=s3://lake/
alluxio.worker.ramdisk.size=2GB
alluxio.worker.tieredstore.level0.dirs.path={ram}
alluxio.user.metadata.cache.enabled=true
alluxio.user.update.file.accesstime.disabled=true
alluxio.proxy.web.port={port}
alluxio.proxy.s3.use.position.read.range.size=64KB
alluxio.proxy.s3.bucketpathcache.timeout=10min
alluxio.underfs.s3.endpoint={url}
alluxio.underfs.s3.endpoint.region=us-east-1
alluxio.underfs.s3.region=us-east-1
alluxio.underfs.s3.disable.dns.buckets=true
alluxio.underfs.s3.inherit.acl=false
alluxio.underfs.object.store.breadcrumbs.enabled=false
s3a.accessKeyId={key_id}
s3a.secretKey={secret}
alluxio.user.hostname=127.0.0.1
"""
_LOG4J = """
rootLogger.level=WARN
rootLogger.appenderRef.out.ref=out
appender.out.type=Console
appender.out.name=out
appender.out.layout.type=PatternLayout
appender.out.layout.pattern=%d %p %c{1} - %m%n
"""


class Alluxio(System):
    # The JVM's compiler needs this long to reach its best.
    warm_up = 45

    @staticmethod
    def install() -> None:
        subprocess.run([BUILD.parents[1] / "hack/packages", "libfuse2", "maven"], check=True)
        pom = Path(__file__).with_name("alluxio.xml")
        copy = ["dependency:copy-dependencies", f"-DoutputDirectory={_JARS}"]
        subprocess.run(["mvn", "--quiet", "--batch-mode", "-f", pom, *copy], check=True)

    def prepare(self) -> None:
        self._port = free_port()
        places = {"folder": self.folder, "ram": self.ram, "port": self._port, "url": self.link}
        text = _PROPERTIES.format(**places, key_id=origin.KEY_ID, secret=origin.SECRET)
        for role in ("master", "master.web", "worker", "worker.web", "proxy.web"):
            text += f"alluxio.{role}.bind.host=127.0.0.1\nalluxio.{role}.hostname=127.0.0.1\n"
        (self.folder / "alluxio-site.properties").write_text(text)
        (self.folder / "log4j2.properties").write_text(_LOG4J)
        (self.folder / "journal").mkdir()
        subprocess.run(self._java("alluxio.cli.Format", "master"), check=True, capture_output=True)

    def start(self) -> Client:
        for role in ("master", "worker", "proxy"):
            self.run(Process(self._java(f"alluxio.{role}.Alluxio{role.title()}"), self.folder / f"{role}.log"))
        return Client(f"http://127.0.0.1:{self._port}", "/api/v1/s3/data")

    def after_filling(self) -> None:
        """The proxy remembers each file from before its blocks had a place, and would not read them directly."""
        self.processes[-1].kill()
        self.processes[-1].start()

    def mount(self) -> Mounted:
        arguments = ["-m", self.point, "-a", "/data", "--update-check", "false"]
        arguments += ["-o", "ro,attr_timeout=600,entry_timeout=600"]
        return Mounted(self._java("alluxio.fuse.AlluxioFuse", *arguments), self.point, {}, MOUNT_SECONDS)

    def _java(self, main: str, *arguments: object) -> list:
        jars = ":".join(str(jar) for jar in sorted(_JARS.glob("*.jar")) if not jar.name.startswith(_UNWANTED))
        command = ["java", "-Xmx1g", "-XX:MaxDirectMemorySize=2g", "-XX:+UseParallelGC"]
        command += [f"--add-opens=java.base/{name}=ALL-UNNAMED" for name in _OPENS]
        command += ["-Djava.net.preferIPv4Stack=true", "-Dcom.amazonaws.sdk.disableEc2Metadata=true"]
        command += ["-Dalluxio.master.update.check.enabled=false", f"-Dalluxio.site.conf.dir={self.folder}"]
        command += [f"-Dlog4j.configurationFile={self.folder}/log4j2.properties", f"-Djava.io.tmpdir={self.folder}"]
        return [*command, "-cp", jars, main, *arguments]
