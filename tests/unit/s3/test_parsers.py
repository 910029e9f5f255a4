"""Ranges, conditions, URLs and XML."""

from urllib.parse import quote
from xml.etree.ElementTree import fromstring

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tierline.s3 import xml_documents
from tierline.s3.errors import InvalidRange, MalformedXML
from tierline.s3.headers import is_modified, parse_range
from tierline.s3.messages import header_line, parse_query, split_path
from tierline.store import ObjectInfo, StoreError
from tierline.store.errors import PreconditionFailed

SMALL = st.integers(0, 12)


@given(size=SMALL, first=st.none() | SMALL, last=st.none() | SMALL)
def test_a_range_is_the_slice_that_http_means(size, first, last):
    header = f"bytes={'' if first is None else first}-{'' if last is None else last}".encode()
    offsets = list(range(size))
    if (first is None and last is None) or (None not in (first, last) and last < first):
        assert parse_range(header, size) is None
        return
    wanted = offsets[::-1][:last][::-1] if first is None else offsets[first : None if last is None else last + 1]
    if wanted:
        assert parse_range(header, size) == (wanted[0], wanted[-1] + 1)
    else:
        with pytest.raises(InvalidRange):
            parse_range(header, size)


@pytest.mark.parametrize(
    "header", [b"bytes=0-1,3-4", b"items=0-1", b"bytes=a-b", b"bytes=1", b"bytes=0-" + b"9" * 5000]
)
def test_other_ranges_are_ignored(header):
    assert parse_range(header, 10) is None


INFO = ObjectInfo("key", 1, "abc", 86400.5)
BEFORE, THEN = b"Thu, 01 Jan 1970 00:00:00 GMT", b"Fri, 02 Jan 1970 00:00:00 GMT"
CONDITIONS = {
    "matching etag": ({b"if-match": b'"x", "abc"'}, 200),
    "unquoted etag": ({b"if-match": b"abc"}, 200),
    "other etag": ({b"if-match": b'"x"'}, 412),
    "known etag": ({b"if-none-match": b'W/"abc"'}, 304),
    "any etag": ({b"if-none-match": b"*"}, 304),
    "changed since": ({b"if-modified-since": BEFORE}, 200),
    "same second": ({b"if-modified-since": THEN}, 304),
    "changed too late": ({b"if-unmodified-since": BEFORE}, 412),
    "bad date": ({b"if-modified-since": b"yesterday", b"if-unmodified-since": b"\xff"}, 200),
    "etag outranks a failing date": ({b"if-match": b"abc", b"if-unmodified-since": BEFORE}, 200),
    "etag outranks an old date": ({b"if-none-match": b"abc", b"if-modified-since": BEFORE}, 304),
    "etag outranks a current date": ({b"if-none-match": b"x", b"if-modified-since": THEN}, 200),
}


@pytest.mark.parametrize(("headers", "status"), CONDITIONS.values(), ids=list(CONDITIONS))
def test_conditions(headers, status):
    try:
        outcome = 200 if is_modified(headers, INFO) else 304
    except PreconditionFailed:
        outcome = 412
    assert outcome == status


@given(key=st.text(max_size=50), query=st.dictionaries(st.text(min_size=1), st.text(), max_size=3))
def test_a_url_gives_back_its_key_and_parameters(key, query):
    assert split_path(f"/bucket/{quote(key)}".encode()) == ("bucket", key)
    assert parse_query("&".join(f"{quote(name)}={quote(value)}" for name, value in query.items()).encode()) == query


@given(st.binary(max_size=30) | st.text("%2Ff&=+/\xff<>?x", max_size=30).map(str.encode))
def test_any_bytes_are_parsed_or_refused_as_the_clients_fault(data):
    statuses = set()
    for parse in (split_path, parse_query, lambda text: xml_documents.parse(text, "Delete")):
        try:
            parse(data)
        except StoreError as error:
            statuses.add(error.status)
    assert statuses == {400}


@given(st.text(st.characters(exclude_categories=["Cs", "Cc", "Cn"]) | st.sampled_from("\r\n\t<&]>"), min_size=1))
def test_text_stays_text_in_xml(text):
    assert [(node.tag, node.text) for node in fromstring(xml_documents.element("A", Key=text))] == [("Key", text)]


@given(st.text() | st.text("\r\n: a\0"))
def test_text_stays_one_header(text):
    line = header_line("name", text)
    assert line.splitlines() == [line[:-2]]
    assert b"\0" not in line


@pytest.mark.parametrize(
    "text",
    [
        b'<!DOCTYPE Delete [<!ENTITY a "aaaa">]><Delete>&a;</Delete>',
        b'<?xml version="1.0" encoding="none"?><Delete/>',
        '<!DOCTYPE Delete [<!ENTITY a "aaaa">]><Delete>&a;</Delete>'.encode("utf-16"),
        b"<Other/>",
        b"<Delete>" + b"<a/>" * 200_000 + b"</Delete>",
    ],
    ids=["entities", "encoding", "entities in UTF-16", "root", "too many tags"],
)
def test_xml_that_is_refused(text):
    with pytest.raises(MalformedXML):
        xml_documents.parse(text, "Delete")


@pytest.mark.parametrize(
    "text",
    [
        '<?xml version="1.0"?>\n<A xmlns="http://s3.amazonaws.com/doc/2006-03-01/"><B>xml</B></A>',
        '<A xmlns="urn:a"><B xmlns="urn:b">xml</B></A>',
        "<A xmlns='urn:a' ><B>xml</B></A>",
        '<s:A xmlns:s="urn:a"><s:B>xml</s:B></s:A>',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_tags_lose_their_namespace_however_it_is_named(text, encoding):
    assert xml_documents.parse(text.encode(encoding), "A").findtext("B") == "xml"
