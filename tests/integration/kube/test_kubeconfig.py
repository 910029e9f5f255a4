"""Kubeconfigs as kubectl reads them. The server is a stand-in that says who called, over real TLS and real proxies."""

import asyncio
import base64
import json
import os
import socket
import ssl
import subprocess
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import yaml
from aiohttp import web
from typer.testing import CliRunner
from yarl import URL

from tests.support.processes import eventually, free_port
from tierline.cli.main import build_app
from tierline.kube.client import KubeError, connect
from tierline.kube.kubeconfig import load_access
from tierline.kube.proxies import proxy_for
from tierline.kube.source import Source

VERSION = "client.authentication.k8s.io/v1"
# Prints the file `next`, and keeps what it was told.
PLUGIN = '#!/bin/sh\ncd "$HERE"; echo "$KUBERNETES_EXEC_INFO" >>runs; cat next\n'


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("api.test", "ann", "bob"):
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        command += f" -subj /CN={name} -addext subjectAltName=DNS:{name} -keyout {name}.key -out {name}.crt"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture
async def api(keys, monkeypatch):
    api = SimpleNamespace(revoked=set())

    async def who(request):
        certificate = request.transport.get_extra_info("peercert")
        name = certificate["subject"][0][0][1] if certificate else request.headers.get("Authorization")
        if name in api.revoked:
            return web.json_response({"message": "Unauthorized"}, status=401)
        acting = request.headers.getall("Impersonate-User", []) + request.headers.getall("Impersonate-Group", [])
        return web.json_response({"name": name, "as": acting, "from": request.remote})

    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(keys / "api.test.crt", keys / "api.test.key")
    tls.load_verify_locations(cadata=(keys / "ann.crt").read_text() + (keys / "bob.crt").read_text())
    tls.verify_mode = ssl.CERT_OPTIONAL
    runner = web.ServerRunner(web.Server(who))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
    api.cluster = {
        "server": f"https://127.0.0.1:{runner.addresses[0][1]}",
        "certificate-authority": str(keys / "api.test.crt"),
        "tls-server-name": "api.test",
    }
    monkeypatch.setenv("KUBECONFIG", os.devnull)
    yield api
    await runner.cleanup()


def write(file, cluster, user, name="one"):
    file.parent.mkdir(exist_ok=True)
    context = {"cluster": name, "user": name, "namespace": f"team-{name}"}
    entries = {"cluster": cluster, "user": user, "context": context}
    listed = {f"{kind}s": [{"name": name, kind: entry}] for kind, entry in entries.items()}
    file.write_text(yaml.safe_dump({"current-context": name, **listed}))
    return Source(file)


@pytest.fixture
def plugin(api, tmp_path):
    (tmp_path / "plugin").write_text(PLUGIN)
    (tmp_path / "plugin").chmod(0o700)
    spec = {"apiVersion": VERSION, "command": "./plugin", "env": [{"name": "HERE", "value": str(tmp_path)}]}
    spec |= {"interactiveMode": "Never", "provideClusterInfo": True, "installHint": "Ask your admin."}
    head = {"apiVersion": VERSION, "kind": "ExecCredential"}
    return SimpleNamespace(
        source=write(tmp_path / "config", api.cluster, {"exec": spec}),
        issue=lambda **status: (tmp_path / "next").write_text(json.dumps(head | {"status": status})),
        runs=lambda: [json.loads(line) for line in (tmp_path / "runs").read_text().splitlines()],
    )


async def caller(kube):
    return (await kube.request("GET", "/"))["name"]


async def test_the_first_file_wins_and_flags_win_over_it(api, tmp_path, monkeypatch):
    first = write(tmp_path / "a/config", api.cluster, {"token": "a"}, "a")
    second = write(tmp_path / "b/config", api.cluster, {"tokenFile": "token", "as": "cy", "as-groups": ["x", "y"]}, "b")
    (tmp_path / "b/token").write_text("b\n")
    (tmp_path / "empty").touch()
    files = [tmp_path / "missing", tmp_path / "empty", first.kubeconfig, second.kubeconfig]
    monkeypatch.setenv("KUBECONFIG", os.pathsep.join(map(str, files)))

    for source, name in [(Source(), "a"), (Source(context="b"), "b"), (second, "b")]:
        async with connect(source) as kube:
            assert (kube.namespace, await caller(kube)) == (f"team-{name}", f"Bearer {name}")
    async with connect(second) as kube:
        (tmp_path / "b/token").write_text("rotated")
        assert await kube.request("GET", "/") == {"name": "Bearer rotated", "as": ["cy", "x", "y"], "from": "127.0.0.1"}


@pytest.mark.parametrize("command", ["status", "doctor", "flush", "explain p", "warm s3://d/", "evict s3://d/"])
def test_every_command_takes_both_flags(command, tmp_path):
    file = write(tmp_path / "config", {}, {}).kubeconfig
    done = CliRunner().invoke(build_app(), [*command.split(), "--kubeconfig", str(file), "--context", "two"])
    assert str(done.exception) == f"cannot use the kubeconfig {file}: it has no context 'two', only one"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
async def test_a_file_saved_on_windows_is_read(tmp_path, encoding):
    write(file := tmp_path / "config", {"server": "http://127.0.0.1:1"}, {"token": "mine"})
    file.write_text(file.read_text(), encoding, newline="\r\n")
    assert (await load_access(Source(kubeconfig=file))).user == {"token": "mine"}


async def test_a_token_is_kept_until_it_expires_or_is_refused(api, plugin):
    plugin.issue(token="brief", expirationTimestamp="2001-01-01T00:00:00Z")
    async with connect(plugin.source) as kube:
        assert await caller(kube) == "Bearer brief"
        plugin.issue(token="long", expirationTimestamp="2999-01-01T00:00:00Z")
        assert await caller(kube) == "Bearer long"
        plugin.issue(token="last")
        assert await caller(kube) == "Bearer long"
        api.revoked.add("Bearer long")
        assert await asyncio.gather(*(caller(kube) for _ in range(5))) == ["Bearer last"] * 5
        assert len(plugin.runs()) == 3
        api.revoked.add("Bearer last")
        with pytest.raises(KubeError, match="Unauthorized"):
            await caller(kube)
    told = plugin.runs()[0]["spec"]
    assert told["cluster"]["server"] == api.cluster["server"]
    assert base64.b64decode(told["cluster"]["certificate-authority-data"]).startswith(b"-----BEGIN CERTIFICATE")


async def test_a_plugins_new_certificate_gets_new_connections(api, plugin, keys):
    async with connect(plugin.source) as kube:
        for name in ("ann", "bob"):
            certificate, key = ((keys / f"{name}.{part}").read_text() for part in ("crt", "key"))
            plugin.issue(clientCertificateData=certificate, clientKeyData=key)
            assert await asyncio.gather(caller(kube), caller(kube)) == [name, name]
            api.revoked.add(name)


async def test_a_broken_plugin_is_named_and_nobody_calls_without_it(plugin, tmp_path):
    async with connect(plugin.source) as kube:
        with pytest.raises(KubeError, match=r"plugin failed: process returned 1\. cat: next"):
            await caller(kube)
        plugin.issue()
        with pytest.raises(KubeError, match="printed no ExecCredential"):
            await caller(kube)
        (tmp_path / "plugin").unlink()
        with pytest.raises(KubeError, match=r"cannot be run.*Ask your admin"):
            await caller(kube)


@contextmanager
def proxy(scheme, folder):
    """It wants a password, and calls from 127.0.0.2."""
    port = free_port()
    settings = f"Listen 127.0.0.1\nPort {port}\nBind 127.0.0.2\nBasicAuth me secret\nLogLevel Critical\n"
    (folder / "tinyproxy.conf").write_text(settings)
    command = {
        "http": ["tinyproxy", "-d", "-c", folder / "tinyproxy.conf"],
        "socks5": f"microsocks -i 127.0.0.1 -p {port} -b 127.0.0.2 -u me -P secret".split(),
    }[scheme]
    with subprocess.Popen(command) as process:
        try:
            eventually(lambda: socket.create_connection(("127.0.0.1", port)).close() is None)
            yield f"{scheme}://me:secret@127.0.0.1:{port}"
        finally:
            process.kill()


@pytest.mark.parametrize("scheme", ["http", "socks5"])
async def test_requests_go_by_the_proxy_url(api, tmp_path, scheme):
    async def ask(url):
        async with connect(write(tmp_path / "config", api.cluster | {"proxy-url": url}, {"token": "a"})) as kube:
            return await kube.request("GET", "/")

    with proxy(scheme, tmp_path) as url:
        assert await ask(url) == {"name": "Bearer a", "as": [], "from": "127.0.0.2"}
        with pytest.raises(KubeError, match="did not answer") as failure:
            await ask(url.replace("secret", "mistyped"))
        assert "mistyped" not in str(failure.value)


@pytest.mark.parametrize(
    ("host", "exempt", "direct"),
    [
        ("api.example.com", "", False),
        ("api.example.com", "other.com, .example.com", True),
        ("api.example.com", "ample.com", False),
        ("api.example.com", "example.com:443", True),
        ("api.example.com", "example.com:80", False),
        ("192.0.2.1", "192.0.2.0/24", True),
        ("192.0.2.1", "*", True),
        ("127.0.0.1", "", True),
    ],
)
def test_the_environments_proxy_is_chosen_as_go_does(host, exempt, direct, monkeypatch):
    monkeypatch.delenv("no_proxy", raising=False)
    monkeypatch.setenv("HTTPS_PROXY", "proxy.test:3128")
    monkeypatch.setenv("NO_PROXY", exempt)
    assert proxy_for(URL(f"https://{host}"), None) == (None if direct else URL("http://proxy.test:3128"))
