"""Reading and writing S3's XML."""

import re
import time
from xml.etree.ElementTree import Element, ParseError, fromstring

from defusedxml.ElementTree import fromstring as defused

from tierline.s3.errors import MalformedXML
from tierline.s3.limits import MAX_XML_TAGS
from tierline.s3.messages import Reply
from tierline.store import StoreError

DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>\n'
XML_TYPE = b"Content-Type: application/xml\r\n"
_SPECIAL = re.compile("[&<>\x00-\x1f\ufffe\uffff]")
_ROOT_NAMESPACE = re.compile(rb'(\s*(?:<\?xml[^>]*>\s*)?<\w+) xmlns="[-\w:/.]*"(?=>)').match
_NAMED = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}


def escape(text: str) -> str:
    return _SPECIAL.sub(lambda match: _NAMED.get(match[0]) or f"&#{ord(match[0])};", text)


def printable(text: str) -> str:
    """XML cannot carry most control characters, and a client that meets one rejects the whole reply."""
    return re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", "\ufffd", text)


def fields(**values: str | int | None) -> str:
    """An element for each value that is not None."""
    return "".join(
        f"<{name}>{escape(value) if isinstance(value, str) else str(value).lower()}</{name}>"
        for name, value in values.items()
        if value is not None
    )


def element(name: str, **values: str | int | None) -> str:
    return f"<{name}>{fields(**values)}</{name}>"


def document(root: str, *content: str) -> bytes:
    return f'<{root} xmlns="http://s3.amazonaws.com/doc/2006-03-01/">{"".join(content)}</{root}>'.encode()


def error_document(error: StoreError, request_id: int = 0, **details: str | int) -> bytes:
    named = f"{request_id:X}" if request_id else None
    text = element("Error", Code=error.code, Message=printable(str(error)), **details, RequestId=named)
    return text.encode(errors="replace")


def xml_reply(body: bytes, status: int = 200) -> Reply:
    return Reply(status, XML_TYPE, len(DECLARATION) + len(body), [DECLARATION, body])


def error_reply(error: StoreError, request_id: int = 0, **details: str | int) -> Reply:
    return xml_reply(error_document(error, request_id, **details), error.status)


def timestamp(seconds: float) -> str:
    """Whole seconds, so that a listing agrees with Last-Modified."""
    return time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(seconds))


def parse(text: bytes, root: str = "") -> Element:
    """The document, with namespaces taken off its tags."""
    if text.count(b"<") > MAX_XML_TAGS:
        raise MalformedXML(f"an XML body may have at most {MAX_XML_TAGS} tags")
    # Nearly always the root alone names one. Taking it off each tag of a listing would cost more than the parsing.
    if start := _ROOT_NAMESPACE(text):
        text = start[1] + text[start.end() :]
    try:
        # The guarded parser is several times slower, and only a DTD, perhaps in UTF-16, calls for it.
        suspect = b"<!" in text or b"\0" in text
        tree = defused(text.lstrip(), forbid_dtd=True) if suspect else fromstring(text.lstrip())
    except (ParseError, ValueError, LookupError) as error:
        raise MalformedXML(f"the body is not plain, well-formed XML: {error}") from error
    for node in tree.iter() if suspect or b"xmlns" in text else ():
        node.tag = node.tag.rpartition("}")[2]
    if root and tree.tag != root:
        raise MalformedXML(f"the body must be a {root} element")
    return tree
