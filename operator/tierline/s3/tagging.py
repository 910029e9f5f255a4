"""An object's tags, as a document and as a header."""

from urllib.parse import quote, urlencode
from xml.etree.ElementTree import Element

from tierline.s3.xml_documents import document, element

Tags = list[tuple[str, str]]


def tags_in(tree: Element) -> Tags:
    return [(tag.findtext("Key", ""), tag.findtext("Value", "")) for tag in tree.iterfind("TagSet/Tag")]


def tagging_document(tags: Tags) -> bytes:
    return document("Tagging", "<TagSet>", *(element("Tag", Key=key, Value=value) for key, value in tags), "</TagSet>")


def tagging_header(tags: Tags) -> str:
    return urlencode(tags, quote_via=quote)
