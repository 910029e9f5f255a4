"""A request and a reply, as the connection and the operations hand them to each other."""

from collections.abc import AsyncIterable, Sequence
from functools import lru_cache
from urllib.parse import unquote_to_bytes

from msgspec import Struct

from tierline.s3.errors import InvalidRequest
from tierline.s3.limits import MAX_KEY
from tierline.store import Chunk, StoreError
from tierline.store.errors import InvalidArgument
from tierline.store.loans import Lending

# Names are in lower case; repeated ones are joined by commas.
Headers = dict[bytes, bytes]
# What SDKs add to any request's query.
IDLE_PARAMETERS = frozenset(["x-id", "x-amz-checksum-mode", "x-amz-user-agent"])
# In lower case, those that presign a URL with Signature Version 4.
SIGNING_PARAMETERS = frozenset(
    f"x-amz-{name}"
    for name in "algorithm credential date expires signedheaders signature security-token content-sha256".split()  # noqa: SIM905
)


class Request(Struct):
    method: bytes
    # Both as sent, still percent-encoded.
    path: bytes
    query: bytes
    headers: Headers
    keep_alive: bool = True
    body: AsyncIterable[bytes] | None = None
    # Its name in the metrics, once that is known.
    operation: str = "Other"
    id: int = 0

    def text(self, header: bytes) -> str | None:
        value = self.headers.get(header)
        try:
            return None if value is None else value.decode().strip()
        except UnicodeDecodeError:
            raise InvalidArgument(f"the header {header.decode()} is not UTF-8") from None


class Reply(Struct):
    """The body is `chunks`, then `rest`. `headers` is whole lines. Without a `length`, it is sent chunked."""

    status: int = 200
    headers: bytes = b""
    length: int | None = 0
    chunks: Sequence[Chunk] = ()
    rest: Lending | None = None


def header_line(name: str, value: str) -> bytes:
    """Line breaks in a value become spaces, so that it cannot add headers of its own."""
    return f"{name}: {value}".encode(errors="replace").translate(_CONTROLS_TO_SPACES) + b"\r\n"


_CONTROLS_TO_SPACES = bytes(32 if (byte < 32 and byte != 9) or byte == 127 else byte for byte in range(256))


def decode(encoded: bytes) -> str:
    try:
        return (unquote_to_bytes(encoded) if 37 in encoded else encoded).decode()  # 37 is "%"
    except UnicodeDecodeError:
        raise StoreError.of("InvalidURI", 400, "the URL is not percent-encoded UTF-8") from None


def split_path(path: bytes) -> tuple[str, str]:
    """The bucket and the key of `/bucket/key`. Either may be empty."""
    bucket, _, key = (path.decode() if path.isascii() and 37 not in path else decode(path))[1:].partition("/")
    if len(path) > MAX_KEY:
        check_key_length(key)
    return bucket, key


def check_key_length(key: str) -> None:
    if len(key.encode()) > MAX_KEY:
        raise StoreError.of("KeyTooLongError", 400, f"a key may have at most {MAX_KEY} bytes")


@lru_cache(maxsize=128)
def _parameter(pair: bytes) -> tuple[str, str]:
    """Presigned URLs differ in little but their signatures."""
    name, _, value = pair.partition(b"=")
    return decode(name), decode(value)


def parse_query(query: bytes) -> dict[str, str]:
    parameters = {}
    for pair in filter(None, query.replace(b"+", b" ").split(b"&")):
        name, value = _parameter(pair)
        if name in parameters:
            raise InvalidRequest(f"the parameter {name} is given twice")
        parameters[name] = value
    return parameters


def whole_number(text: str, name: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 20):
        raise InvalidArgument(f"{name} must be a whole number")
    return int(text)
