"""Each source of a pod's credentials, with one server on loopback that stands in for an STS and for EKS's agent."""

import json
import ssl
import subprocess
import sys
from contextlib import ExitStack, closing
from urllib.parse import parse_qsl

import pytest
from botocore.utils import IMDSFetcher

from tests.support.identity import Handler, Proxy, Server, certificate
from tierline.agent.credentials import Credentials
from tierline.agent.environment import Environment
from tierline.store.errors import AccessDenied, ServiceUnavailable

TOKEN = "the-pods-own-long-token"
FOREVER = "2999-01-01T00:00:00Z"
CONTAINER = {"AccessKeyId": "container", "SecretAccessKey": "hush", "Token": "hush", "Expiration": FOREVER}


class Issuer(Handler):
    """A role's key id tells who asked for it, as in `signer>role`."""

    def do_GET(self):
        self.reply(self.headers["Authorization"], json.dumps(self.server.container))

    def do_POST(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        signer = (self.headers["Authorization"] or "=web/").partition("=")[2].partition("/")[0]
        keys = f"<AccessKeyId>{signer}&gt;{form['RoleArn']}</AccessKeyId><SecretAccessKey>hush</SecretAccessKey>"
        keys += f"<SessionToken>hush</SessionToken><Expiration>{FOREVER}</Expiration>"
        result = f"<{form['Action']}Result><Credentials>{keys}</Credentials></{form['Action']}Result>"
        self.reply(form.get("WebIdentityToken"), f"<Response>{result}</Response>")

    def reply(self, token, text):
        self.server.tokens.append(token)
        self.answer(*(self.server.fixed or (200, text)))

    def end_headers(self):
        self.send_header("Location", "/elsewhere")
        super().end_headers()


@pytest.fixture
def issuer():
    with Server(Issuer) as server:
        server.tokens, server.container, server.fixed = [], CONTAINER, None
        yield server


@pytest.fixture
def pod(issuer, tmp_path, monkeypatch):
    """Makes the credentials of a pod that has those sources, that `config` file and those variables."""
    monkeypatch.setattr(IMDSFetcher, "__init__", lambda *_, **__: pytest.fail("the node's metadata was to be asked"))
    monkeypatch.setenv("AWS_DEFAULTS_MODE", "auto")
    monkeypatch.delenv("AWS_REGION")
    (token := tmp_path / "token").write_text(f"{TOKEN}\n")
    sources = {
        "keys": {"AWS_ACCESS_KEY_ID": "variable\n", "AWS_SECRET_ACCESS_KEY": "hush"},
        "web": {"AWS_ROLE_ARN": "job", "AWS_WEB_IDENTITY_TOKEN_FILE": str(token)},
        "container": {
            "AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{issuer.url}/v1",
            "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE": str(token),
        },
    }

    def pod(names="", config="", may_run=False, **variables):
        (file := tmp_path / "config").write_text(config.replace("TOKEN", str(token)))
        given = {name: value for source in names.split() for name, value in sources[source].items()}
        given |= {"AWS_CONFIG_FILE": str(file), "AWS_ENDPOINT_URL_STS": issuer.url}
        return exits.enter_context(closing(Credentials(Environment(given | variables), may_run)))

    with ExitStack() as exits:
        yield pod


KEYS = "aws_access_key_id = file\naws_secret_access_key = hush\n"
WEB = "role_arn = base\nweb_identity_token_file = TOKEN\n"
ROLE = "[default]\nrole_arn = far\n"
PROGRAM = f"credential_process = echo '{json.dumps(CONTAINER | {'Version': 1, 'AccessKeyId': 'program'})}'\n"
FOUND = {
    "variables come first": ("keys web container", f"[default]\n{KEYS}", "variable"),
    "then a web identity": ("web container", f"[default]\n{KEYS}", "web>job"),
    "then a profile's keys": ("container", f"[default]\n{KEYS}", "file"),
    "then the container's": ("container", "[default]\nregion = eu-west-1\n", "container"),
    "a profile's web identity": ("", f"[default]\n{WEB}", "web>base"),
    "a role from keys": ("", f"{ROLE}source_profile = own\n[profile own]\n{KEYS}", "file>far"),
    "a role in another account": ("web", f"{ROLE}source_profile = own\n[profile own]\n{WEB}", "web>base>far"),
    "a role from the container's": ("container", f"{ROLE}credential_source = EcsContainer\n", "container>far"),
}


@pytest.mark.parametrize(("sources", "config", "key_id"), FOUND.values(), ids=list(FOUND))
def test_the_source_is_the_one_that_boto3_takes(pod, issuer, sources, config, key_id):
    credentials = pod(sources, config)
    assert (credentials.exist, issuer.tokens) == (True, [])
    assert credentials.current()[:2] == (key_id, "hush")
    asked = len(issuer.tokens)
    assert (credentials.current().id, len(issuer.tokens)) == (key_id, asked)


REFUSED = {
    "nothing": ("[default]\nregion = eu-west-1\n", "node's role, annotate it tierline.io/inject: none"),
    "the node's role": (f"{ROLE}credential_source = Ec2InstanceMetadata\n", "node's role.*inject: none"),
    "a program": (f"[default]\n{PROGRAM}", "credential_process.*inject: none"),
    "a program behind a role": (f"{ROLE}source_profile = own\n[profile own]\n{PROGRAM}", "credential_process"),
    "a prompt": (f"{ROLE}mfa_serial = 1\nsource_profile = own\n[profile own]\n{KEYS}", "MFA"),
}


@pytest.mark.parametrize(("config", "remedy"), REFUSED.values(), ids=list(REFUSED))
def test_a_source_that_the_agent_may_not_use_is_refused_with_a_remedy(pod, issuer, config, remedy):
    with pytest.raises(AccessDenied, match=remedy):
        pod(config=config).current()
    assert not issuer.tokens


def test_serve_may_run_a_profiles_program(pod):
    assert pod(config=f"[default]\n{PROGRAM}", may_run=True).current().id == "program"


def sts_error(code):
    return f"<ErrorResponse><Error><Code>{code}</Code><Message>not {TOKEN}</Message></Error></ErrorResponse>"


@pytest.mark.parametrize(
    ("source", "reply", "kind", "words"),
    [
        ("web", (403, sts_error("AccessDenied")), AccessDenied, r"does not grant job \(AccessDenied: not \*\*\*"),
        ("web", (400, sts_error("Throttling")), ServiceUnavailable, "Throttling"),
        ("web", (403, "blocked"), AccessDenied, "HTTP 403"),
        ("web", (502, "<html><body>Bad gateway</body></html>"), ServiceUnavailable, "502"),
        ("web", (307, ""), ServiceUnavailable, "307"),
        ("web", (200, "<Response>hush"), ServiceUnavailable, "holds no credentials"),
        ("container", (400, f"not {TOKEN}"), AccessDenied, r"not \*\*\*"),
        ("container", (307, ""), ServiceUnavailable, "307"),
        ("container", (200, "hush"), ServiceUnavailable, "JSON"),
        ("container", (200, '["hush"]'), ServiceUnavailable, "holds no credentials"),
    ],
)
def test_a_failure_is_named_and_quotes_no_secret(pod, issuer, caplog, source, reply, kind, words):
    issuer.fixed = reply
    credentials = pod(source)
    credentials.close()  # so that only the request asks
    with pytest.raises(kind, match=words) as caught:
        credentials.current()
    assert issuer.tokens == [TOKEN]
    assert not [secret for secret in (TOKEN, "hush") if secret in f"{caught.value} {caplog.text}"]


@pytest.mark.parametrize(
    "flaw", [{"AccessKeyId": 1}, {"Token": "hush\r\nX: y"}, {"Expiration": "soon"}, {"Expiration": "2001-01-01"}]
)
def test_keys_that_cannot_be_used_are_refused_unquoted(pod, issuer, flaw):
    issuer.container = CONTAINER | flaw
    with pytest.raises(ServiceUnavailable, match="container credentials endpoint") as caught:
        pod("container").current()
    assert "hush" not in str(caught.value)


def test_a_containers_token_goes_in_plain_text_to_no_other_name(pod, issuer):
    url = f"http://other.localhost:{issuer.server_port}/"
    with pytest.raises(ServiceUnavailable, match="Unsupported host"):
        pod("container", AWS_CONTAINER_CREDENTIALS_FULL_URI=url).current()
    assert not issuer.tokens


def test_the_sts_is_verified_with_the_pods_bundle_and_reached_through_its_proxy(pod, issuer, tmp_path):
    certificate(tmp_path, "sts", "-addext", "subjectAltName=IP:127.0.0.1")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "sts.crt", tmp_path / "sts.key")
    plain = issuer.get_request
    issuer.get_request = lambda: (tls.wrap_socket((one := plain())[0], server_side=True), one[1])
    secure = {"AWS_ENDPOINT_URL_STS": issuer.url.replace("http:", "https:")}
    with pytest.raises(ServiceUnavailable, match="CERTIFICATE_VERIFY_FAILED"):
        pod("web", **secure).current()
    with Proxy() as proxy:
        assert pod("web", **secure, AWS_CA_BUNDLE=str(tmp_path / "sts.crt"), HTTPS_PROXY=proxy.url).current().secret
    assert (proxy.tunnels, issuer.tokens) == ([f"127.0.0.1:{issuer.server_port}"], [TOKEN])


def test_static_keys_load_no_botocore(tmp_path):
    (file := tmp_path / "keys").write_text(f"[default]\n{KEYS}")
    program = f"""
import sys, tierline.agent.run, tierline.slave.run, tierline.flusher.run
from tierline.agent.credentials import Credentials, Environment
print(Credentials(Environment({{"AWS_SHARED_CREDENTIALS_FILE": "{file}"}})).current().id, "botocore" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "file False\n"
