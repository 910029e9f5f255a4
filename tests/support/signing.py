"""Requests signed by botocore, for tests and benchmarks that write HTTP themselves."""

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials


def signed_headers(method, url, key_id, secret, headers=None, body=b""):
    """`headers` and those that sign the request, apart from Host."""
    request = AWSRequest(method, url, headers=headers, data=body)
    S3SigV4Auth(Credentials(key_id, secret), "s3", "us-east-1").add_auth(request)
    return dict(request.headers)
