"""Trust in a private certificate authority."""

import re
import ssl
from functools import lru_cache

from tierline.api.dataset import S3Origin as S3Spec

CA_FIELD = "ca.crt"
# Every Dataset's copy goes into the namespace's one configuration, which must fit a Secret.
_MAX_SIZE = 32 * 1024
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[\sA-Za-z0-9+/=]+-----END CERTIFICATE-----", re.ASCII)


def origin_ca(spec: S3Spec, text: str) -> str | None:
    """The certificates in a `ca.crt`, without whatever else the file holds. None if there is no use for any."""
    if not text or not any(url and url.startswith("https:") for url in (spec.endpoint, spec.sts_endpoint)):
        return None
    found = "\n".join(_CERTIFICATE.findall(text))
    if len(found) > _MAX_SIZE:
        raise ValueError(f"{CA_FIELD} is over {_MAX_SIZE // 1024} KiB; the public authorities are trusted without it")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=found)
    except (ssl.SSLError, ValueError):
        raise ValueError(f"{CA_FIELD} does not hold certificates in PEM form") from None
    return found


def trusting(ca: str | None) -> ssl.SSLContext | bool:
    """For aiohttp's `ssl`, which has a context of its own for the system's authorities."""
    return context_trusting(ca) if ca else True


@lru_cache(maxsize=64)
def context_trusting(ca: str | None) -> ssl.SSLContext:
    """The system's authorities, and these."""
    context = ssl.create_default_context()
    if ca:
        context.load_verify_locations(cadata=ca)
        # Teams are often handed an intermediate authority, not its root.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context
