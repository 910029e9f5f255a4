"""Signatures, as botocore makes them."""

import time
from urllib.parse import quote, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.clients import s3_client
from tests.support.signing import signed_headers
from tierline.s3 import auth
from tierline.s3.messages import Request, parse_query
from tierline.store import StoreError

SECRETS = {"pod": "secret"}


def request_for(target, headers):
    path, _, query = target.encode().partition(b"?")
    lowered = {name.lower().encode(): value.encode() for name, value in headers.items()}
    return Request(b"GET", path, query, lowered | {b"host": b"localhost"})


def signed(target="/b/k", headers=None, key_id="pod", secret="secret"):
    return request_for(target, signed_headers("GET", f"http://localhost{target}", key_id, secret, headers))


def presigned(version="s3v4", seconds=60):
    client = s3_client("http://localhost", "pod", "secret", signature_version=version)
    url = urlsplit(client.generate_presigned_url("get_object", {"Bucket": "b", "Key": "a b+c"}, seconds))
    return request_for(f"{url.path}?{url.query}", {})


def verdict(request, verifier=None):
    """The caller, or the code of the refusal."""
    try:
        return (verifier or auth.Verifier(SECRETS.get)).verify(request, parse_query(request.query)).caller
    except StoreError as error:
        return error.code


@given(st.text(max_size=20), st.text(max_size=20), st.text("ab %\t", max_size=10))
def test_any_key_parameter_and_header_verifies(key, prefix, note):
    assert verdict(signed(f"/b/{quote(key)}?z&prefix={quote(prefix, safe='')}", {"x-amz-meta-a": note})) == "pod"


def test_a_path_may_be_sent_with_less_escaping_than_it_was_signed_with():
    request = signed("/b/year%3D2026")
    request.path = b"/b/year=2026"
    assert verdict(request) == "pod"


@pytest.mark.parametrize("change", [{"method": b"PUT"}, {"path": b"/b/other"}, {"query": b"uploads"}])
@pytest.mark.parametrize("make", [signed, presigned])
def test_a_signature_is_good_for_one_request(make, change):
    verifier, request = auth.Verifier(SECRETS.get), make()
    assert verdict(request, verifier) == "pod"
    for field, value in change.items():
        setattr(request, field, request.query + b"&" + value if field == "query" else value)
    assert verdict(request, verifier) == "SignatureDoesNotMatch"


@given(st.data())
def test_no_change_to_a_signed_header_is_accepted(choices):
    verifier, request = auth.Verifier(SECRETS.get), signed(headers={"range": "bytes=0-1"})
    assert verdict(request, verifier) == "pod"
    name = choices.draw(st.sampled_from(sorted(request.headers)))
    value = bytearray(request.headers[name])
    at = choices.draw(st.integers(0, len(value) - 1))
    value[at] = choices.draw(st.integers(0, 255).filter(lambda byte: byte != value[at] and byte not in b", "))
    request.headers[name] = bytes(value)
    assert verdict(request, verifier) != "pod"


def test_a_changed_secret_takes_effect_at_once():
    secrets = dict(SECRETS)
    verifier = auth.Verifier(secrets.get)
    assert verdict(signed(), verifier) == verdict(presigned(), verifier) == "pod"
    secrets["pod"] = "new"
    assert verdict(signed(), verifier) == verdict(presigned(), verifier) == "SignatureDoesNotMatch"
    assert verdict(signed(secret="new"), verifier) == "pod"


def test_refusals_name_their_cause():
    assert verdict(request_for("/b/k", {})) == "AccessDenied"
    assert verdict(signed(key_id="stranger")) == "InvalidAccessKeyId"
    assert verdict(presigned(seconds=8 * 24 * 3600)) == "AuthorizationQueryParametersError"
    for old in (presigned("s3"), request_for("/b/k", {"Authorization": "AWS pod:c2lnbmF0dXJl"})):
        with pytest.raises(StoreError, match="s3v4"):
            auth.Verifier(SECRETS.get).verify(old, parse_query(old.query))


@pytest.mark.parametrize(
    ("later", "by_header", "by_url"),
    [
        (-1000, "RequestTimeTooSkewed", "AccessDenied"),
        (-600, "pod", "pod"),
        (600, "pod", "AccessDenied"),
        (1000, "RequestTimeTooSkewed", "AccessDenied"),
    ],
)
def test_time_limits(monkeypatch, later, by_header, by_url):
    requests, now = (signed(), presigned()), time.time()
    monkeypatch.setattr(auth.time, "time", lambda: now + later)
    assert tuple(map(verdict, requests)) == (by_header, by_url)
