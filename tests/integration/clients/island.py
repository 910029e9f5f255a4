"""The servers, in a network namespace with only loopback: a client that falls back to AWS gets nowhere."""

import fcntl
import json
import socket
import struct
import subprocess
import sys
from pathlib import Path

from tests.support.agent import Agent
from tests.support.origin import Lake, S3Server
from tests.support.stack import Stack

ROOT = Path(__file__).parents[3]
# Clients choose their URL style by whether the host is a name. No name below this one resolves, as in a cluster.
SERVICE = "tierline.team.svc"
_SET_FLAGS, _UP = 0x8914, 1


class Island:
    """From outside. `facts` has the addresses inside, and the origin's bucket."""

    def __init__(self, folder):
        command = ["unshare", "--map-root-user", "--net", "--mount", sys.executable, "-m", __name__, folder]
        self._holder = subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def __enter__(self):
        try:
            self.facts = json.loads(self._holder.stdout.readline())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        print(self._holder.communicate(timeout=180)[0])

    def run(self, command, env):
        enter = ["nsenter", f"--target={self._holder.pid}", "--user", "--net", "--mount", "--preserve-credentials"]
        command = [*enter, f"--wd={env['HOME']}", *command]
        return subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)


def _serve(folder):
    """Until the input ends."""
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    with socket.socket() as control:
        fcntl.ioctl(control, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    (folder / "hosts").write_text(f"127.0.0.1 localhost {SERVICE} {socket.gethostname()}\n")
    subprocess.run(["mount", "--bind", folder / "hosts", "/etc/hosts"], check=True)
    with S3Server(folder) as server, Lake(server) as lake:
        datasets = {"sales": lake.dataset("sales/", access="ReadWrite")}
        stack = Stack(folder / "stack", datasets=datasets)
        with stack, Agent(stack.slaves[0], lake.link.url) as agent:
            facts = {"bucket": lake.bucket, "slave": stack.slaves[0].endpoint, "agent": agent.endpoint}
            print(json.dumps(facts), flush=True)
            sys.stdin.read()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
