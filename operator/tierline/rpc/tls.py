"""TLS whose one certificate is derived from the namespace's key.

Whoever has the key derives the same certificate, and trusts no other. So the handshake proves that the server has the
key, and nothing needs to be issued, stored or renewed. A caller proves itself by its signatures, which also work
through the API server's proxy and where encryption is off.
"""

import hmac
import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import lru_cache
from typing import Literal, NamedTuple

# Memcached is handed its private key, which must not let it pass for a daemon.
Server = Literal["daemon", "memcached"]

OTHER_KEY = "its certificate is not from the caller's key"
# The operator and the scheduler call every namespace, and a new context means new connections.
_MAX_KEYS = 4096


class Identity(NamedTuple):
    """In PEM form."""

    certificate: bytes
    private_key: bytes


def identity(key: str, server: Server = "daemon") -> Identity:
    """Always the same bytes, since Ed25519 signs without chance."""
    # Here, so that an agent listens and a command starts without them.
    from cryptography import x509
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    private = Ed25519PrivateKey.from_private_bytes(hmac.digest(key.encode(), f"tls/{server}".encode(), "sha256"))
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"tierline-{server}")])
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(private.public_key())
        .serial_number(1)
        .not_valid_before(datetime(1970, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC))  # RFC 5280's "no expiry"
        .sign(private, None)
    )
    return Identity(
        certificate.public_bytes(Encoding.PEM),
        private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()),
    )


@lru_cache(maxsize=_MAX_KEYS)
def client_context(key: str, server: Server = "daemon") -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.load_verify_locations(cadata=identity(key, server).certificate.decode())
    return context


@lru_cache(maxsize=4)
def server_context(key: str) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    # A ticket would make an idle connection readable, which its client takes for a reply or a close.
    context.num_tickets = 0
    own = identity(key)
    with _path_to(own.certificate) as certificate, _path_to(own.private_key) as private_key:
        context.load_cert_chain(certificate, private_key)
    return context


@contextmanager
def _path_to(content: bytes) -> Iterator[str]:
    """`ssl` loads only from paths. A pipe keeps the private key off the disk, which may also be full."""
    out, into = os.pipe()
    with open(out, "rb"):
        with open(into, "wb") as pipe:
            pipe.write(content)
        yield f"/dev/fd/{out}"
