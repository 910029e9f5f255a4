"""The URL at which upstream takes a bucket's requests."""

import re
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

# With a dot, it would not match the wildcard of the server's certificate.
_is_label = re.compile(r"[a-z0-9][-a-z0-9]{1,61}[a-z0-9]").fullmatch
_directory_bucket = re.compile(r".+--([-a-z0-9]+?)--xa?-s3").fullmatch


class Address(NamedTuple):
    url: str
    # The host names the bucket, and the path does not.
    virtual: bool = False
    service: str = "s3"


def aws_host(bucket: str, fips: bool, dual_stack: bool) -> tuple[str, str]:
    """What comes before the region in AWS's host name, and the service to sign for."""
    zone = _directory_bucket(bucket)
    service = "s3express" if zone else "s3"
    return f"{service}{'-fips' * fips}{f'-{zone[1]}' if zone else ''}{'.dualstack' * dual_stack}", service


def by_host(url: str, bucket: str, service: str = "s3") -> Address:
    """By path, if the bucket or the endpoint cannot be part of a host name."""
    if not (_is_label(bucket) and has_host_name(url)):
        return Address(url, service=service)
    return Address(url.replace("://", f"://{bucket}.", 1), True, service)


def has_host_name(url: str) -> bool:
    """One below which there can be others, as there cannot below an address or a Service's name."""
    host = urlsplit(url).hostname or ""
    try:
        return not ip_address(host)
    except ValueError:
        return "." in host and "svc" not in host.split(".")
