"""Real child processes, free ports, and waiting for a condition."""

import random
import socket
import subprocess
import sys
import time
import urllib.request
from os import environ
from pathlib import Path

BIN = Path(sys.executable).parent
_claims = []
_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port():
    """A port that stays ours between restarts: below the kernel's own range, and claimed against other test runs."""
    while True:
        port, claim = random.SystemRandom().randrange(20000, 32000), socket.socket(socket.AF_UNIX)
        try:
            if sys.platform == "linux":  # the local demo runs elsewhere too, where there are no such names
                claim.bind(f"\0tierline-test-port-{port}")
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            claim.close()
            continue
        _claims.append(claim)
        return port


def eventually(check, timeout=60, interval=0.1, retry=(AssertionError, OSError)):
    """What `check` returns, once that is true. An exception in `retry` means not yet."""
    deadline = time.monotonic() + timeout
    while True:
        last_try = time.monotonic() > deadline
        try:
            if result := check():
                return result
            assert not last_try, f"still {result!r} after {timeout} s"
        except retry:
            if last_try:
                raise
        time.sleep(interval)


def http_get(url):
    with _direct.open(url, timeout=10) as response:
        return response.read().decode()


def tierline(*args, **options):
    """Run the command to its end."""
    return subprocess.run([BIN / "tierline", *map(str, args)], capture_output=True, text=True, timeout=120, **options)


class Process:
    """A child that can be stopped, killed and started again. It is ready once `ready_url` answers."""

    def __init__(self, command, log, ready_url=None, env=None):
        self.command, self.log, self.ready_url, self.env = [str(word) for word in command], log, ready_url, env or {}
        self.child = None

    @property
    def pid(self):
        return self.child.pid

    @property
    def running(self):
        return self.child is not None and self.child.poll() is None

    def start(self, wait=True):
        assert not self.running
        self.log.parent.mkdir(parents=True, exist_ok=True)
        with self.log.open("ab") as log:
            self.child = subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environ | self.env
            )
        return self.wait_ready() if wait else self

    def wait_ready(self):
        def answers():
            if not self.running:
                raise RuntimeError(f"{self.command} ended with {self.child.returncode}:\n{self.output()[-4000:]}")
            return self.ready_url is None or http_get(self.ready_url) is not None

        eventually(answers, timeout=120)
        return self

    def stop(self):
        """Ask it to end, and return its exit code."""
        self.child.terminate()
        return self.child.wait(90)

    def kill(self):
        if self.running:
            self.child.kill()
            self.child.wait()

    def output(self):
        return self.log.read_text(errors="replace") if self.log.exists() else ""

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_):
        self.kill()
