"""Chunked and checksummed bodies."""

import asyncio
import base64
import hashlib
import random
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tierline.s3.messages import Request
from tierline.s3.payload import Payload
from tierline.s3.sigv4 import SigningKey
from tierline.store import StoreError

# The key and the signatures are the worked examples in Amazon S3's API reference.
KEY = SigningKey("wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY", b"20130524/us-east-1/s3/aws4_request")
SIGNED = (
    b"4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9",
    b"ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
    b"0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
    b"b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
)
SIGNED_WITH_TRAILER = (
    b"106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e",
    b"b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
    b"1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
    b"2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
)
TRAILER = (
    b"x-amz-checksum-crc32c:sOO8/Q==\r\n"
    b"x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n"
)


def receive(headers, wire, piece=1000):
    """What a store would be given, and the code of the error that ends it."""

    async def pieces():
        for start in range(0, len(wire), piece):
            yield wire[start : start + piece]

    async def consume():
        data = bytearray()
        try:
            async for chunk in Payload(Request(b"PUT", b"/b/k", b"", headers, body=pieces() if wire else None), KEY):
                data += chunk
        except StoreError as error:
            return bytes(data), error.code
        return bytes(data), None

    return asyncio.run(consume())


def unsigned(chunks):
    data = b"".join(chunks)
    headers = {
        b"x-amz-content-sha256": b"STREAMING-UNSIGNED-PAYLOAD-TRAILER",
        b"x-amz-decoded-content-length": b"%d" % len(data),
        b"x-amz-trailer": b"x-amz-checksum-crc32",
    }
    framed = b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks)
    return headers, framed + b"0\r\nx-amz-checksum-crc32:%s\r\n\r\n" % base64.b64encode(zlib.crc32(data).to_bytes(4))


def signed(trailer):
    seed, first, second, last = SIGNED_WITH_TRAILER if trailer else SIGNED
    headers = {
        b"authorization": b"Signature=" + seed,
        b"x-amz-date": b"20130524T000000Z",
        b"x-amz-content-sha256": b"STREAMING-AWS4-HMAC-SHA256-PAYLOAD" + (b"-TRAILER" if trailer else b""),
        b"x-amz-decoded-content-length": b"66560",
        b"x-amz-trailer": b"x-amz-checksum-crc32c" if trailer else b"",
    }
    form = b"10000;chunk-signature=%s\r\n%s\r\n400;chunk-signature=%s\r\n%s\r\n0;chunk-signature=%s\r\n%s\r\n"
    return headers, form % (first, b"a" * 65536, second, b"a" * 1024, last, trailer)


CHUNKS = st.lists(st.binary(min_size=1, max_size=20) | st.just(b"\r\n0\r\n\r\n"), max_size=5)


@given(CHUNKS, st.integers(1, 40))
def test_chunks_decode_however_they_arrive(chunks, piece):
    assert receive(*unsigned(chunks), piece) == (b"".join(chunks), None)


@pytest.mark.parametrize("seed", range(5))
def test_large_and_small_chunks_are_summed_in_order(seed):
    chance = random.Random(seed)
    chunks = [chance.randbytes(chance.choice([1, 5000, 140_000, 900_000])) for _ in range(12)]
    (headers, wire), whole = unsigned(chunks), b"".join(chunks)
    assert receive(headers, wire, 256_000) == (whole, None)
    at = wire.index(max(chunks, key=len)) + 100_000
    data, error = receive(headers, wire[:at] + bytes([wire[at] ^ 1]) + wire[at + 1 :], 256_000)
    assert (len(data) < len(whole), error) == (True, "BadDigest")


@given(CHUNKS.filter(bool), st.data())
def test_a_damaged_body_is_never_passed_on_whole(chunks, choices):
    headers, wire = unsigned(chunks)
    at = choices.draw(st.integers(0, len(wire) - 1))
    damaged = wire[:at] + choices.draw(st.sampled_from([b"", bytes([wire[at] ^ 1]) + wire[at + 1 :], wire[at + 1 :]]))
    data, error = receive(headers, damaged, 7)
    assert len(data) < len(b"".join(chunks)) if error else data == b"".join(chunks)


@pytest.mark.parametrize("trailer", [b"", TRAILER], ids=["plain", "trailer"])
def test_signed_chunks(trailer):
    headers, wire = signed(trailer)
    assert receive(headers, wire) == (b"a" * 66560, None)
    assert receive(headers, wire.replace(b"aaaa\r\n0;", b"aaab\r\n0;"))[1] == "SignatureDoesNotMatch"


def test_a_trailer_is_signed_too():
    assert receive(*signed(TRAILER.replace(b"d81f", b"0000")))[1] == "SignatureDoesNotMatch"


CHECKS = {
    b"content-md5": hashlib.md5(b"123456789").hexdigest(),
    b"x-amz-checksum-crc32": "cbf43926",
    b"x-amz-checksum-crc32c": "e3069283",
    b"x-amz-checksum-crc64nvme": "ae8b14860a799888",
    b"x-amz-checksum-sha1": hashlib.sha1(b"123456789").hexdigest(),
    b"x-amz-checksum-sha256": hashlib.sha256(b"123456789").hexdigest(),
}


@pytest.mark.parametrize(("name", "digest"), CHECKS.items())
def test_checksum_headers(name, digest):
    headers = {b"content-length": b"9", name: base64.b64encode(bytes.fromhex(digest))}
    assert receive(headers, b"123456789", 4) == (b"123456789", None)
    assert receive(headers, b"123456780", 4) == (b"12345678", "BadDigest")
    assert receive(headers | {name: b"?"}, b"123456789")[1] in ("InvalidDigest", "InvalidRequest")


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({b"x-amz-content-sha256": b"0" * 64}, "XAmzContentSHA256Mismatch"),
        ({b"x-amz-content-sha256": b"STREAMING-AWS4-ECDSA-P256-SHA256-PAYLOAD"}, "InvalidArgument"),
        ({b"content-length": b"5"}, "IncompleteBody"),
        ({b"x-amz-trailer": b"x-amz-checksum-crc32"}, "MalformedTrailerError"),
        ({b"x-amz-trailer": b"x-amz-checksum-new"}, "NotImplemented"),
        ({b"content-encoding": b"aws-chunked", b"x-amz-decoded-content-length": b"1"}, "InvalidRequest"),
    ],
)
def test_promises_that_a_body_does_not_keep(headers, code):
    assert receive(headers, b"data") == (b"", code)
