from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tierline.s3.merging import Stretch, merge
from tierline.s3.replies import parse_error, parse_listing
from tierline.s3.xml_documents import DECLARATION, document, element, fields
from tierline.store import ObjectInfo
from tierline.store.errors import ServiceUnavailable

NAMES = st.text(st.characters(codec="utf-8"), min_size=1, max_size=8)


@given(keys=st.lists(NAMES, max_size=4), prefixes=st.lists(NAMES, max_size=3), token=st.sampled_from([None, "a&b"]))
def test_a_listing_gives_back_any_names(keys, prefixes, token):
    body = document(
        "ListBucketResult",
        fields(EncodingType="url", IsTruncated=bool(token), NextContinuationToken=token),
        *(element("Contents", Key=quote(key), ETag='"e"', Size=3, StorageClass="GLACIER") for key in keys),
        *(element("CommonPrefixes", Prefix=quote(name)) for name in prefixes),
    )
    page = parse_listing(body)
    assert page.objects == [ObjectInfo(key, 3, "e", 0.0, {"x-amz-storage-class": "GLACIER"}) for key in keys]
    assert (page.prefixes, page.last) == (prefixes, token)


@pytest.mark.parametrize("content", [fields(IsTruncated=True), element("Contents", Key="a", Size="big"), "<"])
def test_a_listing_that_cannot_be_used_is_the_server_s_fault(content):
    with pytest.raises(ServiceUnavailable):
        parse_listing(document("ListBucketResult", content))


@pytest.mark.parametrize(
    ("status", "code", "meant"),
    [(200, "PreconditionFailed", 412), (200, "AccessDenied", 403), (200, "Unheard", 500), (409, "Unheard", 409)],
)
def test_an_error_inside_a_200_gets_the_status_of_its_code(status, code, meant):
    body = DECLARATION + b"  " + element("Error", Code=code, Message="why").encode()
    assert parse_error(status, body) == (meant, code, "why")


def test_a_result_that_holds_errors_is_none_and_a_bare_status_is_one():
    assert parse_error(200, document("DeleteResult", element("Error", Code="AccessDenied"))) is None
    assert parse_error(502, b"<html>").error().code == "HTTP502"


@given(st.lists(st.sets(st.text("abc", min_size=1, max_size=3)), min_size=1, max_size=3), st.integers(1, 4))
def test_merged_pages_give_every_name_once_and_in_order(sources, limit):
    listed, after = [], ""
    while after is not None:
        pages = [Stretch({name: None for name in names if name > after}).page(limit) for names in sources]
        page = merge(map(Stretch.of, pages)).page(limit)
        listed, after = listed + page.prefixes, page.last
    assert listed == sorted(set().union(*sources))
