"""`tierline serve` as a user starts it."""

import yaml

from tests.support.clients import metric, s3_client
from tests.support.origin import KEY_ID as ORIGIN_KEY_ID
from tests.support.origin import SECRET as ORIGIN_SECRET
from tests.support.processes import BIN, Process, free_port

KEY_ID, SECRET = "reader", "the-readers-secret"
KEYS = {"TIERLINE_ACCESS_KEY_ID": KEY_ID, "TIERLINE_SECRET_ACCESS_KEY": SECRET}


def resource(kind, name, **spec):
    return {"apiVersion": "tierline.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}


def origin_secret(key_id=ORIGIN_KEY_ID, secret=ORIGIN_SECRET):
    """The Secret that `Lake.spec` names."""
    keys = {"AWS_ACCESS_KEY_ID": key_id, "AWS_SECRET_ACCESS_KEY": secret}
    return {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "lake"}, "stringData": keys}


class Serve(Process):
    def __init__(self, folder, *objects):
        folder.mkdir(parents=True, exist_ok=True)
        self.file, self.state = folder / "resources.yaml", folder / "state"
        self.address = f"127.0.0.1:{free_port()}"
        self.endpoint = f"http://{self.address}"
        self.write(*objects)
        command = [BIN / "tierline", "serve", "-f", self.file, "--listen", self.address, "--state", self.state]
        super().__init__(command, folder / "serve.log", f"{self.endpoint}/-/ready", KEYS)
        self.s3 = self.client()

    def write(self, *objects):
        draft = self.file.with_suffix(".draft")
        draft.write_text(yaml.safe_dump_all(objects))
        draft.replace(self.file)

    def client(self, **config):
        return s3_client(self.endpoint, KEY_ID, SECRET, **config)

    def metric(self, name, **labels):
        return metric(self.address, name, **labels)
