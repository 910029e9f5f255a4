"""Roles, Pod Identity, a private authority and a proxy, against a real STS whose credentials last for seconds."""

import asyncio
import json
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from datetime import UTC, datetime

import pytest
from botocore.exceptions import ClientError

from tests.integration.origin.stores import AWKWARD_KEYS, MIB, get, listed, open_dataset, put, read_in_thread
from tests.support import clients
from tests.support.identity import DOMAIN, ROLE, Handler, Proxy, SecuredServer, Server, TokenIssuer, certificate
from tests.support.link import Link
from tests.support.origin import KEY_ID, SECRET
from tests.support.processes import eventually
from tests.support.serve import Serve, resource
from tierline.messages.config import DatasetConfig, Role
from tierline.origin.s3.sts import WebIdentity
from tierline.store.errors import AccessDenied, ServiceUnavailable

LIFE = 6
DATA = random.Random(3).randbytes(MIB)
STATIC = {"accessKeyId": KEY_ID, "secretAccessKey": SECRET}


@pytest.fixture(scope="module")
def issuer(tmp_path_factory):
    with TokenIssuer(tmp_path_factory.mktemp("issuer")) as issuer:
        yield issuer


@pytest.fixture(scope="module")
def server(tmp_path_factory, issuer):
    with SecuredServer(tmp_path_factory.mktemp("secured"), issuer, LIFE) as server:
        server.bucket = server.new_bucket()
        server.client.put_object(Bucket=server.bucket, Key="key", Body=b"data")
        yield server


@pytest.fixture
def token(tmp_path, issuer, server):
    (tmp_path / "token").write_text(issuer.token(server.secure_url))
    return tmp_path / "token"


@pytest.fixture
def proxy():
    with Proxy() as proxy:
        yield proxy


@pytest.fixture
def dataset(server, token):
    def dataset(ca=server.ca, sts=server.secure_url, credentials=None, **s3):
        """With the role, unless `s3` gives another identity."""
        role = {"arn": ROLE, "endpoint": sts, "tokenFile": str(token)}
        if credentials or "podIdentity" in s3:
            role = None
        s3 = {"endpoint": server.secure_url, "bucket": server.bucket} | s3
        s3 |= {"roleArn": ROLE} if role else {"secretName": "lake"}
        return {"spec": {"origin": {"s3": s3}}, "role": role, "credentials": credentials, "ca": ca}

    return dataset


@pytest.fixture
async def opened(dataset):
    async with AsyncExitStack() as stack:

        def opened(**fields):
            origin = open_dataset(dataset(**fields))
            stack.push_async_callback(origin.close)
            return origin

        yield opened


def grant(server, token):
    role = Role(arn=ROLE, endpoint=server.secure_url, token_file=str(token))
    return WebIdentity.of(role, server.ca, None).fetch()


async def test_serve_outlives_its_credentials_under_load(server, token, proxy, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_WEB_IDENTITY_TOKEN_FILE", str(token))
    s3 = {"endpoint": f"https://{DOMAIN}:{server.secure_port}", "bucket": server.bucket, "secretName": "ca"}
    s3 |= {"roleArn": ROLE, "stsEndpoint": server.secure_url, "virtualHosted": True, "proxy": proxy.url}
    objects = [
        {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "ca"}, "stringData": {"ca.crt": server.ca}},
        resource("BurstBufferPool", "fast", mode="ALW", memory="64Mi", replicas=1, journal={"capacity": "256Mi"}),
        resource("Dataset", "direct", origin={"s3": s3 | {"prefix": "direct"}}, access="ReadWrite", maxStaleness="0s"),
        resource(
            "Dataset", "pooled", origin={"s3": s3 | {"prefix": "pooled"}}, access="ReadWrite", burstBufferPool="fast"
        ),
    ]

    def work(worker):
        client, name, count = serve.client(**clients.NO_RETRIES), ("direct", "pooled")[worker % 2], 0
        while not count or time.monotonic() < end:
            count += 1
            body = DATA[count : count + (300_000 if worker < 2 else 100)]
            client.put_object(Bucket=name, Key=str(worker), Body=body)
            assert clients.read(client, name, str(worker)) == body
        return f"{name}/{worker}", body

    with Serve(tmp_path, *objects) as serve, ThreadPoolExecutor() as threads:
        serve.s3.list_objects_v2(Bucket="direct")
        first, end = grant(server, token), time.monotonic() + 1.5 * LIFE
        written = dict(threads.map(work, range(4)))
        eventually(lambda: {key: clients.read(server.client, server.bucket, key) for key in written} == written)
        assert serve.stop() == 0
    assert set(proxy.tunnels) == {f"{server.bucket}.{DOMAIN}:{server.secure_port}"}
    assert "Traceback" not in serve.output()
    assert token.read_text() not in serve.output()

    s3 = {"endpoint": server.url, "bucket": server.bucket, "secretName": "lake"}
    keys = {"accessKeyId": first.id, "secretAccessKey": first.secret, "sessionToken": first.token}
    lapsed = open_dataset({"spec": {"origin": {"s3": s3}}, "credentials": keys})
    with pytest.raises(AccessDenied, match="expired"):
        await lapsed.head("key")
    await lapsed.close()


def test_a_reader_is_told_that_an_object_is_archived(tmp_path):
    """The look-up succeeds, and only the fetch is refused."""

    class Glacier(Handler):
        def do_HEAD(self):
            self.send_response(200)
            self.send_header("Content-Length", str(20 * MIB))
            self.send_header("ETag", '"v1"')
            self.end_headers()

        def do_GET(self):
            self.answer(403, "<Error><Code>InvalidObjectState</Code></Error>")

    with Server(Glacier) as origin:
        cold = resource("Dataset", "cold", origin={"s3": {"endpoint": origin.url, "bucket": "lake", "anonymous": True}})
        with (
            Serve(tmp_path, cold, resource("CacheTier", "memory", medium="Memory", capacity="64Mi")) as serve,
            pytest.raises(ClientError, match=r"InvalidObjectState.*key is archived"),
        ):
            clients.read(serve.client(**clients.NO_RETRIES), "cold", "key")


async def test_an_sts_outage_is_named_once_the_credentials_have_expired_and_then_got_over(
    opened, server, token, issuer
):
    with Link(server.port) as link:
        origin = opened(sts=link.url)
        await origin.check()
        link.down = True
        assert await get(origin, "key") == b"data"

        with pytest.raises(ServiceUnavailable, match=f"the STS at {link.url} cannot be reached"):
            await read_until_it_fails(origin)
        with pytest.raises(ServiceUnavailable, match="STS") as caught:
            await put(origin, "never")
        assert type(caught.value) is ServiceUnavailable, "the write is known not to have been sent"

        link.down = False
        await asyncio.sleep(1)
        assert await listed(origin, "never") == []


async def read_until_it_fails(origin):
    while True:
        await origin.head("key")
        await asyncio.sleep(0.1)


TOKENS = {
    "expired": ({"seconds": -3600}, "does not grant .*role/lake .*[Ee]xpired"),
    "another account's": ({"subject": "system:serviceaccount:other:tierline-daemon"}, "does not grant"),
    "for AWS": ({"audience": "sts.amazonaws.com"}, "is for sts.amazonaws.com, and is not sent"),
    "the API server's": ({"audience": "https://kubernetes.default.svc.cluster.local"}, "is not sent"),
}


@pytest.mark.parametrize(("claims", "message"), TOKENS.values(), ids=list(TOKENS))
async def test_a_wrong_token_is_named_and_not_quoted(opened, server, issuer, token, claims, message):
    token.write_text(issuer.token(**{"audience": server.secure_url} | claims))
    with Link(server.port) as link, pytest.raises(AccessDenied, match=message) as caught:
        await opened(sts=link.url).check()
    assert token.read_text()[-20:] not in str(caught.value)
    assert len(link.requests) == (0 if "audience" in claims else 1)


async def test_a_token_that_arrives_later_is_taken_up(opened, token):
    origin, aside = opened(), token.rename(token.with_name("aside"))
    with pytest.raises(ServiceUnavailable, match=r"identity token .* cannot be read"):
        await put(origin, "late")
    aside.rename(token)
    await asyncio.sleep(1)
    assert await get(origin, "key") == b"data"


async def test_pod_identity(opened, server, token, tmp_path, monkeypatch):
    monkeypatch.delenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", raising=False)
    with pytest.raises(ServiceUnavailable, match="tierline-daemon has been associated"):
        await put(opened(podIdentity=True), "never")

    class Agent(Handler):
        def do_GET(self):
            if self.headers["Authorization"] != "the-pods-token":
                return self.answer(400, f"InvalidTokenException: {self.headers['Authorization']} is not valid")
            keys = grant(server, token)
            fields = {"AccessKeyId": keys.id, "SecretAccessKey": keys.secret, "Token": keys.token}
            fields |= {"Expiration": datetime.fromtimestamp(keys.expires, UTC).isoformat()}
            self.answer(200, json.dumps(fields))

    with Server(Agent) as agent:
        monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", f"{agent.url}/v1/credentials")
        monkeypatch.setenv("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", str(file := tmp_path / "pod"))
        file.write_text("an-old-token\n")
        with pytest.raises(AccessDenied, match=r"InvalidTokenException: \*\*\* is not valid"):
            await opened(podIdentity=True).check()
        file.write_text("the-pods-token\n")
        assert await get(opened(podIdentity=True), "key") == b"data"


async def test_an_authority_is_trusted_only_for_its_own_dataset(opened, dataset, tmp_path):
    origin = opened(credentials=STATIC)
    info = await put(origin, "trusted")
    assert await read_in_thread(origin, info) == b"x"
    with pytest.raises(ServiceUnavailable, match=r"not trusted .*ca\.crt"):
        await put(opened(credentials=STATIC, ca=None), "never")
    origin.reconfigure(DatasetConfig.model_validate(dataset(credentials=STATIC, ca=certificate(tmp_path, "other"))))
    with pytest.raises(ServiceUnavailable, match="not trusted"):
        await put(origin, "never")
    with pytest.raises(ServiceUnavailable, match=r"not trusted .*ca\.crt"):
        await read_in_thread(origin, info)


async def test_a_trusted_certificate_must_still_name_the_host(opened, server, proxy):
    origin = opened(credentials=STATIC, endpoint=f"https://other.localhost:{server.secure_port}", proxy=proxy.url)
    with pytest.raises(ServiceUnavailable, match="Hostname mismatch"):
        await put(origin, "never")


async def test_keys_survive_a_proxy_and_a_bucket_in_the_host_name(opened, server, proxy):
    endpoint = f"https://{DOMAIN}:{server.secure_port}"
    origin = opened(credentials=STATIC, endpoint=endpoint, virtualHosted=True, proxy=proxy.url, prefix="awkward")
    for key in AWKWARD_KEYS:
        assert await read_in_thread(origin, await put(origin, key, key.encode())) == key.encode()
        assert clients.read(server.client, server.bucket, f"awkward/{key}") == await get(origin, key) == key.encode()
    assert sorted(await listed(origin)) == sorted(AWKWARD_KEYS)


async def test_a_change_that_the_proxy_refuses_is_known_to_have_failed(opened, proxy):
    proxy.refuses = True
    with pytest.raises(ServiceUnavailable, match="the proxy answers 403") as caught:
        await opened(credentials=STATIC, proxy=proxy.url).delete("key")
    assert type(caught.value) is ServiceUnavailable
