"""A real S3 origin inside the cluster, on the control-plane node, which no test stops."""

import uuid
from xmlrpc.client import ServerProxy

from tests.e2e.harness import origin_pod
from tests.e2e.harness.cluster import CONTROL_PLANE, ROOT, TEST_LABEL, Scope, eventually, namespace, remove_namespace
from tests.e2e.harness.pods import pod_spec
from tests.support import origin
from tests.support.clients import s3_client
from tests.support.processes import Process, free_port

_SUPPORT = ("clients.py", "link.py", "origin.py", "processes.py")


class Origin(Scope):
    """Made without waiting, so that it starts while the chart is installed."""

    def __init__(self, cluster):
        super().__init__(f"origin-{uuid.uuid4().hex[:6]}")
        self.host = f"origin.{self.name}.svc.cluster.local"
        self._forwards = {}
        self._port = self._client = None
        code = {name: (ROOT / "tests/support" / name).read_text() for name in _SUPPORT}
        with open(origin_pod.__file__) as script:
            spec = pod_spec(cluster.test_image, script.read(), node=CONTROL_PLANE, env={"PYTHONPATH": "/code"})
        spec["tolerations"] = [{"operator": "Exists"}]
        spec["volumes"].append({"name": "code", "configMap": {"name": "code"}})
        spec["containers"][0]["volumeMounts"].append({"name": "code", "mountPath": "/code/tests/support"})
        labels = {"app": "origin"}
        self.apply(
            namespace(self.name, labels={TEST_LABEL: "origin"}),
            {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "code"}, "data": code},
            {
                "apiVersion": "v1",
                "kind": "Service",
                "metadata": {"name": "origin"},
                "spec": {"clusterIP": "None", "selector": labels, "publishNotReadyAddresses": True},
            },
        )
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "origin", "labels": labels}, "spec": spec}
        eventually(lambda: self.apply(pod) is None)  # refused until the namespace has its service account

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for _, forward in self._forwards.values():
            forward.kill()
        remove_namespace(self.name)

    @property
    def control(self):
        """`origin_pod.Control`, from afar."""
        if not self._forwards:
            eventually(lambda: self.kubectl("exec", "origin", "--", "ls", "/tmp/ready"))
        return ServerProxy(self._forward(origin_pod.CONTROL_PORT), allow_none=True)

    @property
    def client(self):
        """boto3, straight to the server."""
        self._port = self._port or self.control.port()
        url = self._forward(self._port)
        self._client = self._client or s3_client(url, origin.KEY_ID, origin.SECRET)
        return self._client

    def _forward(self, port):
        if port not in self._forwards:
            local = free_port()
            command = ["kubectl", "-n", self.name, "port-forward", "--address=127.0.0.1", "origin", f"{local}:{port}"]
            self._forwards[port] = local, Process(command, ROOT / f"build/e2e/{self.name}-{port}.log")
        local, forward = self._forwards[port]
        if not forward.running:
            forward.log.unlink(missing_ok=True)
            forward.start()
            eventually(lambda: "Forwarding from" in forward.output(), interval=0.1)
        return f"http://127.0.0.1:{local}"

    def reconnect(self):
        """After the API server has restarted."""
        for _, forward in self._forwards.values():
            forward.kill()


class Link:
    """As `tests.support.link.Link`: set `rate` or `down`, read `body_bytes`. Its `url` works in pods only."""

    def __init__(self, server):
        port = server.control.open()
        vars(self).update(server=server, port=port, url=f"http://{server.host}:{port}", rate=None, down=False)

    def __setattr__(self, name, value):
        self.server.control.set(self.port, name, value)
        vars(self)[name] = value

    @property
    def body_bytes(self):
        return int(self.server.control.body_bytes(self.port))

    def close(self):
        self.server.control.close(self.port)


class Lake(origin.Lake):
    """A new bucket at the cluster's origin."""

    def __init__(self, server):
        self.server, self.bucket = server, f"lake-{uuid.uuid4().hex[:12]}"
        self.client.create_bucket(Bucket=self.bucket)
        self.link = Link(server)

    @property
    def client(self):
        return self.server.client

    @property
    def keys(self):
        """The contents of its Secret."""
        return {"AWS_ACCESS_KEY_ID": origin.KEY_ID, "AWS_SECRET_ACCESS_KEY": origin.SECRET}

    @property
    def env(self):
        """For a pod that reads the origin directly, over the link."""
        return {"AWS_ENDPOINT_URL": self.link.url, **self.keys}

    def fill(self, keys, size):
        """Objects made in the origin's pod, each holding `random.Random(key).randbytes(size)`."""
        self.server.control.fill(self.bucket, list(keys), size)
