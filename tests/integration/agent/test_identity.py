"""Upstream, the agent acts as the pod. The servers that hand out credentials here stand in for AWS's."""

import json
import socket
import ssl
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from botocore.exceptions import ClientError
from pyarrow.fs import FileType, S3FileSystem

from tests.support.agent import OWN_KEYS, Agent, agent_in_process
from tests.support.clients import read
from tests.support.origin import KEY_ID, SECRET
from tests.support.processes import eventually, free_port
from tierline.agent.environment import Environment
from tierline.agent.messages import Request
from tierline.agent.upstream import Upstream
from tierline.store import StoreError


@contextmanager
def serving(answer, tls=None):
    """`answer(handler, body)` gives the status, the body and perhaps headers. Yields the URL."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def respond(self):
            status, text, *headers = answer(self, self.rfile.read(int(self.headers["content-length"] or 0)))
            self.send_response(status)
            for header in (("Content-Length", len(text)), *headers):
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(text)

        do_GET = do_HEAD = do_PUT = do_POST = respond

        def do_CONNECT(self):
            def pump(source, target):
                with suppress(OSError):
                    while piece := source.recv(65536):
                        target.sendall(piece)

            with socket.create_connection(("127.0.0.1", answer(self, b""))) as there:
                self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
                threading.Thread(target=pump, args=(there, self.connection), daemon=True).start()
                pump(self.connection, there)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        server.shutdown()


def in_seconds(seconds):
    return datetime.fromtimestamp(time.time() + seconds, UTC).isoformat()


def test_a_web_identity_is_exchanged_and_renewed_with_the_newest_token(site, tmp_path):
    roles = {"first": ("role-1", "secret-1"), "second": ("role-2", "secret-2")}
    for keys in roles.values():
        site.server.grant(*keys)

    def sts(_, body):
        form = dict(parse_qsl(body.decode()))
        if (form["Action"], form["RoleArn"]) != ("AssumeRoleWithWebIdentity", "arn:job") or (
            form["WebIdentityToken"] not in roles
        ):
            return 400, b"<ErrorResponse><Error><Code>X</Code><Message>no such token</Message></Error></ErrorResponse>"
        keys = "<AccessKeyId>{}</AccessKeyId><SecretAccessKey>{}</SecretAccessKey><SessionToken/>"
        keys = keys.format(*roles[form["WebIdentityToken"]]) + f"<Expiration>{in_seconds(1)}</Expiration>"
        result = "AssumeRoleWithWebIdentityResult"
        return 200, f"<Response><{result}><Credentials>{keys}</Credentials></{result}></Response>".encode()

    def writes_as(role):
        agent.s3.put_object(Bucket=site.other, Key=site.name, Body=b".")
        return f"credential={role}/" in site.from_agent()[-1].header("authorization")

    token = tmp_path / "token"
    token.write_text("wrong")
    with serving(sts) as url:
        identity = {"AWS_ROLE_ARN": "arn:job", "AWS_WEB_IDENTITY_TOKEN_FILE": str(token), "AWS_ENDPOINT_URL_STS": url}
        with Agent(site.stack.slaves[1], site.relay.url, identity) as agent:
            with pytest.raises(ClientError, match=r"AccessDenied.*no such token"):
                writes_as("nobody")
            token.write_text("first\n")
            eventually(lambda: writes_as("role-1"), retry=ClientError)  # once the pause after the refusal is over
            token.write_text("second")
            eventually(lambda: writes_as("role-2"))
            assert "secret-" not in agent.output()


def test_the_slaves_metrics_count_what_its_agents_could_not_send_on(site):
    def counts():
        return [slave.metric("tierline_slave_agent_requests_total", outcome=one) for one in ("upstream", "failed")]

    slave = site.stack.slaves[1]
    upstream, failed = counts()
    with Agent(slave, f"http://127.0.0.1:{free_port()}") as agent:
        with pytest.raises(ClientError, match="ServiceUnavailable"):
            agent.s3.list_buckets()
        eventually(lambda: counts()[0] > upstream and counts()[1] > failed)


def test_a_pod_with_no_identity_has_the_datasets_and_nothing_else(site):
    site.origin.put_object(Bucket=site.lake, Key=f"sales/{site.name}", Body=b"text")
    with Agent(site.stack.slaves[1], site.relay.url, identity={}) as agent:
        assert read(agent.s3, site.lake, f"sales/{site.name}") == b"text"
        assert agent.s3.list_objects_v2(Bucket=site.lake, Prefix="sales/")["KeyCount"]
        assert agent.s3.get_object_tagging(Bucket=site.lake, Key=f"sales/{site.name}")["TagSet"] == []
        agent.s3.head_bucket(Bucket=site.lake)
        assert "sales" in [bucket["Name"] for bucket in agent.s3.list_buckets()["Buckets"]]
        for folder in ("sales", "sales/", "out"):  # as Hadoop probes
            with pytest.raises(ClientError, match="404"):
                agent.s3.head_object(Bucket=site.lake, Key=folder)
        with pytest.raises(ClientError, match="no credentials"):
            agent.s3.get_object(Bucket=site.lake, Key="private")
        with pytest.raises(ClientError, match="no credentials"):
            agent.s3.list_objects_v2(Bucket=site.lake)
    assert not site.from_agent()


def test_a_pod_with_no_identity_may_make_the_folders_on_the_way_to_a_dataset(site):
    with Agent(site.stack.slaves[1], site.relay.url, identity={}) as agent:
        files = S3FileSystem(endpoint_override=agent.endpoint, access_key="job", secret_key="job", region="us-east-1")
        table, folder = pa.table({"n": [1, 2]}), f"{site.lake}/out/results/{site.name}"
        files.create_dir(f"{site.lake}/out/results")
        pq.write_to_dataset(table, folder, filesystem=files)
        assert pq.read_table(folder, filesystem=files) == table
        assert files.get_file_info(f"{site.lake}/out").type == FileType.Directory
        probe = agent.s3.list_objects_v2(Bucket=site.lake, Prefix="out/", Delimiter="/", MaxKeys=2)  # as Hadoop's
        assert probe["CommonPrefixes"] == [{"Prefix": "out/results/"}]
        markers = [{"Key": "out/"}, {"Key": "out/results/"}]
        deleted = agent.s3.delete_objects(Bucket=site.lake, Delete={"Objects": markers})["Deleted"]
        assert sorted(deleted, key=lambda one: one["Key"]) == markers
        for key, body in (("elsewhere/", b""), ("out/", b"no marker")):
            with pytest.raises(ClientError, match="AccessDenied"):
                agent.s3.put_object(Bucket=site.lake, Key=key, Body=body)
    site.pool.wait_flushed()
    assert not site.from_agent()


def test_a_profile_gives_keys_and_an_endpoint(site, tmp_path):
    (tmp_path / "keys").write_text(f"[job]\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\n")
    services = f"[services own]\ns3 =\n  endpoint_url = {site.relay.url}\n"
    (tmp_path / "config").write_text(f"[profile job]\nservices = own\n{services}")
    files = {"AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "keys"), "AWS_CONFIG_FILE": str(tmp_path / "config")}
    upstream = Upstream(Environment({"AWS_PROFILE": "job", **files}))
    assert upstream.is_at(site.relay.url, "team")
    assert b"ListBucketResult" in upstream.send(Request(b"GET", site.other)).checked().read()


def test_container_credentials_last_through_an_outage_until_they_expire():
    answers = []

    def provider(handler, _):
        keys = {"AccessKeyId": "id", "SecretAccessKey": "secret", "Token": "session", "Expiration": in_seconds(2)}
        answers.append((handler.path, handler.headers["authorization"]))
        return (200, json.dumps(keys).encode()) if len(answers) == 1 else (500, b"")

    def token_sent():
        try:
            return upstream.send(Request(b"GET", "bucket", "key")).read()
        except StoreError as error:
            return error.code

    with (
        serving(provider) as url,
        serving(lambda handler, _: (200, handler.headers["x-amz-security-token"].encode())) as s3,
    ):
        source = {"AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{url}/v1", "AWS_CONTAINER_AUTHORIZATION_TOKEN": "pod"}
        upstream = Upstream(Environment({"AWS_ENDPOINT_URL": s3, **source}))
        assert (token_sent(), answers) == (b"session", [("/v1", "pod")])
        eventually(lambda: token_sent() == "ServiceUnavailable")


def test_tls_is_verified_with_the_pods_bundle_and_goes_through_its_proxy(tmp_path):
    certificate, key, tunnels = tmp_path / "ca.crt", tmp_path / "key", []
    command = "openssl req -x509 -nodes -newkey ed25519 -subj /CN=s3 -addext subjectAltName=IP:127.0.0.1".split()  # noqa: SIM905
    subprocess.run([*command, "-out", certificate, "-keyout", key], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    data = bytes(range(256)) * 4096
    put = Request(b"PUT", "bucket", "key", body=data, length=len(data), expects_continue=True)

    def tunnel(handler, _):
        tunnels.append(handler.path)
        return int(s3.rpartition(":")[2])

    with serving(lambda _, body: (200, body), tls) as s3, serving(tunnel) as proxy:
        pod = {"AWS_ENDPOINT_URL": s3, **OWN_KEYS}
        with pytest.raises(StoreError, match=r"CERTIFICATE_VERIFY_FAILED.*AWS_CA_BUNDLE"):
            Upstream(Environment(pod)).send(put)
        with pytest.raises(StoreError, match="in the job's image"):
            Upstream(Environment(pod | {"AWS_CA_BUNDLE": str(tmp_path / "absent")})).send(put)
        pod |= {"AWS_CA_BUNDLE": str(certificate), "HTTPS_PROXY": proxy}
        assert Upstream(Environment(pod | {"NO_PROXY": "127.0.0.1"})).send(put).read() == data
        assert not tunnels
        proxied = Upstream(Environment(pod))
        assert proxied.send(put).read() == proxied.send(put).read() == data
        assert tunnels == [s3.removeprefix("https://")]


def test_with_no_endpoint_a_request_goes_to_its_buckets_region():
    seen = []

    def aws(handler, _):
        seen.append((handler.command, handler.path, (handler.headers["authorization"] or "//").split("/")[2]))
        return (301, b"", ("x-amz-bucket-region", "eu-west-1")) if handler.command == "HEAD" else (200, b"")

    class Nearby(Environment):
        def aws_endpoint(self, service, region):
            return f"{url}/{region}"

    with serving(aws) as url:
        upstream = Upstream(Nearby({"AWS_REGION": "us-east-2", **OWN_KEYS}))
        for _ in range(2):
            upstream.send(Request(b"PUT", "lake", "a", region="us-east-2")).close()
    assert seen == [("HEAD", "/us-east-2/lake", ""), *[("PUT", "/eu-west-1/lake/a", "eu-west-1")] * 2]


@pytest.mark.parametrize("code", ["SecondLevelDomainForbidden", "AccessDenied"])
def test_an_upstream_that_refuses_a_bucket_in_the_path_gets_it_in_the_host(code):
    seen = []

    def proxy(handler, _):
        seen.append(handler.path)
        return (403, f"<Error><Code>{code}</Code></Error>".encode()) if len(seen) == 1 else (200, b"")

    # By way of a proxy, no name is looked up.
    with serving(proxy) as url:
        upstream = Upstream(Environment({"AWS_ENDPOINT_URL": "http://s3.example", "HTTP_PROXY": url, **OWN_KEYS}))
        for bucket in ("lake", "other"):
            assert upstream.send(Request(b"PUT", bucket, "a b", body=b".", length=1)).status == 200
    form = "http://s3.example/{}/a%20b" if code == "AccessDenied" else "http://{}.s3.example/a%20b"
    assert seen[1:] == [form.format("lake"), form.format("other")]


def test_a_refusal_says_whose_credentials_were_used(site):
    stranger = {"AWS_ACCESS_KEY_ID": "stranger", "AWS_SECRET_ACCESS_KEY": "unknown"}
    with agent_in_process(site.stack.slaves[0], site.relay.url, identity=stranger) as s3:  # noqa: SIM117
        with pytest.raises(ClientError, match=r"InvalidAccessKeyId.*tierline.io/inject: none"):
            read(s3, site.other, "key")
