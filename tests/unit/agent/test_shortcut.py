"""The shortcut takes only what the router would send to the same place."""

from types import SimpleNamespace

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tierline.agent.messages import request_of
from tierline.agent.rights import Rights
from tierline.agent.routing import route_of
from tierline.agent.shortcut import Shortcut
from tierline.agent.table import Table
from tierline.api.origin_names import Cover
from tierline.messages.agent import Routes

COVERS = [Cover("outer", "http://s3", "lake", "a/"), Cover("inner", "http://s3", "lake", "a/b/")]
COVERS += [Cover("strict", "http://s3", "lake", "s/")]
ROUTES = Routes("team", ["outer", "inner", "strict"], COVERS, pooled=["outer", "inner"])
TABLE = Table(ROUTES, SimpleNamespace(has_identity=True, is_at=lambda *_: True), ["outer"])


def shortcut(take=None, answers=True):
    cache = SimpleNamespace(client=SimpleNamespace(pool=SimpleNamespace(take=take)), table=TABLE, answers=answers)
    return Shortcut(SimpleNamespace(cache=cache, rights=Rights()))


PIECES = st.sampled_from([b"a/", b"b/", b"c", b"/", b".", b"..", b"%2E", b"%2f", b"%3D", b"%", b"%C3%A9", b"%ff", b"~"])


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.sampled_from([b"lake", b"outer", b"other"]), st.sampled_from([b"", b"a/", b"a/b/"]), st.lists(PIECES, max_size=4)
)
@example(b"lake", b"a/", [b"%2E", b"%2E", b"/", b"c"])
def test_the_path_is_the_routers(bucket, start, pieces):
    key = start + b"".join(pieces) or b"c"
    if found := shortcut().route(bucket, key):
        assert (
            found[0]
            == route_of(
                TABLE, request_of(b"GET", b"/%s/%s" % (bucket, key), {b"authorization": b"any"}, None)
            ).cached.path
        )


def is_taken(head, answers=True):
    """Whether it gets as far as asking for a connection."""
    asked = []
    shortcut(asked.append, answers).answer(None, head)
    return bool(asked)


PLAIN = b"GET /lake/a/key HTTP/1.1\r\nHost: agent\r\nAuthorization: any\r\nRange: bytes=0-1"
OTHERS = {
    "unsigned": PLAIN.replace(b"Authorization", b"Accept"),
    "a write": PLAIN.replace(b"GET", b"PUT"),
    "a version": PLAIN.replace(b"key", b"key?versionId=1"),
    "an old protocol": PLAIN.replace(b"1.1", b"1.0"),
    "not covered": PLAIN.replace(b"/a/", b"/z/"),
    "for the origin to decide": PLAIN.replace(b"/a/", b"/s/"),
    "a name with no grant": PLAIN.replace(b"/lake/", b"/inner/"),
    "two ranges": PLAIN + b"\r\nrange: bytes=2-3",
    "a date's condition": PLAIN + b"\r\nIf-Modified-Since: now",
    "an encryption key": PLAIN + b"\r\nx-amz-server-side-encryption-customer-key: k",
    "a body": PLAIN + b"\r\nContent-Length: 01",
    "chunks": PLAIN + b"\r\nTransfer-Encoding: chunked",
    "the last on its connection": PLAIN + b"\r\nConnection: close",
    "a bare line feed": PLAIN + b"\nx-amz-mfa: 1",
}


def test_a_plain_read_is_taken_while_a_slave_answers():
    assert is_taken(PLAIN)
    assert not is_taken(PLAIN, answers=False)


@pytest.mark.parametrize("head", OTHERS.values(), ids=list(OTHERS))
def test_any_other_request_is_left_to_the_router(head):
    assert not is_taken(head)
