"""A pod's agent as a real process, in front of one slave."""

import json
import socket
from contextlib import contextmanager

from tests.support.clients import NO_RETRIES, s3_client
from tests.support.origin import KEY_ID, SECRET
from tests.support.processes import BIN, Process, free_port, http_get
from tests.support.stack import KEY
from tierline.agent.run import Options, run_agent

OWN_KEYS = {"AWS_ACCESS_KEY_ID": KEY_ID, "AWS_SECRET_ACCESS_KEY": SECRET}


def _cache_variables(slave):
    config = json.loads(slave.log.with_name("config.json").read_text())
    return {
        "TIERLINE_ENDPOINT": slave.endpoint,
        "TIERLINE_ACCESS_KEY_ID": "pod",
        "TIERLINE_SECRET_ACCESS_KEY": KEY,
        "TIERLINE_MASTER": config["master"],
        "TIERLINE_PREFETCHER": config["prefetcher"],
    }


class Agent(Process):
    """`upstream` is the pod's own endpoint. It is always given, so that nothing goes to AWS."""

    def __init__(self, slave, upstream, identity=OWN_KEYS, ready="ready", datasets=(), routes="{}"):
        self.port = free_port()
        self.endpoint = f"http://127.0.0.1:{self.port}"
        no_proxy = dict.fromkeys(("http_proxy", "https_proxy", "no_proxy", "HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY"), "")
        (state := slave.log.with_name(f"agent-{self.port}")).mkdir()
        options = [f"--state-dir={state}", f"--routes={routes}", *(f"--dataset={name}" for name in datasets)]
        super().__init__(
            [BIN / "tierline", "agent", f"--listen=127.0.0.1:{self.port}", f"--slave-rpc={slave.address}", *options],
            slave.log.with_name(f"agent-{self.port}.log"),
            f"{self.endpoint}/-/{ready}",
            {**_cache_variables(slave), **no_proxy, "AWS_ENDPOINT_URL": upstream, **identity},
        )
        self.s3 = self.client()

    def client(self, **config):
        """Its keys open nothing, so whatever succeeds was signed by the agent."""
        return s3_client(self.endpoint, "job", "known-to-nobody", **NO_RETRIES | config)

    def __exit__(self, *_):
        self.kill()
        if output := self.output():
            print(f"--- {self.log.name}\n{output[-4000:]}")


@contextmanager
def agent_in_process(slave, upstream, datasets=(), identity=OWN_KEYS):
    """For a test that patches it. Yields a client, once the agent has its table."""
    variables = {**_cache_variables(slave), "AWS_ENDPOINT_URL": upstream, **identity}
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        run_agent(listener, variables, Options(slave.address, datasets)),
    ):
        endpoint = f"http://127.0.0.1:{listener.getsockname()[1]}"
        http_get(f"{endpoint}/-/ready")
        yield s3_client(endpoint, "job", "known-to-nobody", **NO_RETRIES)
