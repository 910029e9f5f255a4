from types import SimpleNamespace
from urllib.parse import quote

import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from hypothesis import given, settings
from hypothesis import strategies as st

from tierline.blocking_http.connection import header_lines, parse_headers
from tierline.s3 import signer
from tierline.s3.signer import Keys, Signer, canonical_path
from tierline.s3.sigv4 import UNSIGNED

HOST = "[fe80::1%25eth0]:9000"
NAMES = st.sampled_from(["range", "content-type", "x-amz-meta-a", "x-amz-meta-%s", "x-amz-content-sha256"])
VALUES = st.text("ab%s \t", min_size=1, max_size=6).map(lambda text: f"a{text}b")


def check(signing, keys, key, given_headers, as_read=False):
    path, headers = canonical_path(f"/bucket/{key}"), {n.encode(): v.encode() for n, v in given_headers.items()}
    if as_read:
        lines = signing.sign_read(b"PUT", path, b"a=b", header_lines(headers))
    else:
        lines = signing.sign(b"PUT", path, b"a=b", headers, UNSIGNED)[0]
    sent = {name.decode(): value.decode() for name, value in parse_headers(lines[:-2]).items()}
    assert (path.decode(), sent | given_headers) == (quote(f"/bucket/{key}"), sent)
    claim = sent.pop("authorization")
    sent.pop("range", None)
    request = AWSRequest("PUT", f"http://127.0.0.1{path.decode()}?a=b", sent | {"host": HOST})
    request.context["timestamp"] = sent["x-amz-date"]
    theirs = S3SigV4Auth(Credentials(*keys), "s3", "eu-west-1")
    signature = theirs.signature(theirs.string_to_sign(request, theirs.canonical_request(request)), request)
    names = ";".join(sorted([*sent, "host"]))
    assert claim == f"AWS4-HMAC-SHA256 Credential={theirs.scope(request)}, SignedHeaders={names}, Signature={signature}"
    assert sent.get("x-amz-security-token", "") == keys.token
    return sent["x-amz-date"]


@settings(derandomize=True, deadline=None)
@given(st.text(max_size=8), st.dictionaries(NAMES, VALUES), st.sampled_from(["", "to%ken"]))
def test_it_signs_as_botocore_does(key, headers, token):
    keys = Keys("i%d", "secret", token)
    check(Signer(keys, "eu-west-1", HOST.encode()), keys, key, headers)
    check(Signer(keys, "eu-west-1", HOST.encode()), keys, key, {"range": "bytes=0-1"}, as_read=True)


@pytest.mark.parametrize("as_read", [False, True])
def test_it_follows_the_clock_past_midnight(monkeypatch, as_read):
    keys, real = Keys("id", "secret"), signer.time
    signing, stamps = Signer(keys, "eu-west-1", HOST.encode()), []
    for now in (86_398.5, 86_399.5, 86_400.5):
        clock = SimpleNamespace(time=lambda now=now: now, gmtime=real.gmtime, strftime=real.strftime)
        monkeypatch.setattr(signer, "time", clock)
        stamps.append(check(signing, keys, "key", {}, as_read))
    assert stamps == ["19700101T235958Z", "19700101T235959Z", "19700102T000000Z"]
