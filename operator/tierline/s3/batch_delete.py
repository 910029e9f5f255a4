"""The documents of DeleteObjects."""

from typing import NamedTuple

from tierline.s3.errors import MalformedXML
from tierline.s3.limits import MAX_PAGE
from tierline.s3.xml_documents import element, parse
from tierline.store import StoreError


class Batch(NamedTuple):
    # The fields of each: `Key`, and perhaps `VersionId` or a condition.
    objects: list[dict[str, str]]
    quiet: bool

    def outcome(self, key: str, error: StoreError | None = None) -> str:
        """A key's part of the `DeleteResult`."""
        if error:
            return element("Error", Key=key, Code=error.code, Message=str(error))
        return "" if self.quiet else element("Deleted", Key=key)


def parse_batch(body: bytes) -> Batch:
    tree = parse(body, "Delete")
    objects = [{field.tag: field.text or "" for field in one} for one in tree.findall("Object")]
    if not 0 < len(objects) <= MAX_PAGE or not all(one.get("Key") for one in objects):
        raise MalformedXML(f"a batch delete names from 1 to {MAX_PAGE} keys")
    return Batch(objects, tree.findtext("Quiet", "").strip().lower() == "true")
