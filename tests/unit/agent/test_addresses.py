"""AWS's host names, against botocore's own rules."""

import itertools

import boto3
import pytest
from botocore import UNSIGNED
from botocore.config import Config

from tierline.agent.addresses import aws_host, by_host
from tierline.agent.environment import Environment

BUCKETS = ["lake", "with.dots", "Old_Name", "point-a1b2c3-s3alias", "fast--use2-az1--x-s3"]


@pytest.mark.parametrize(("fips", "dual_stack"), list(itertools.product([False, True], repeat=2)))
def test_a_bucket_is_where_an_sdk_would_look(fips, dual_stack):
    settings = {"use_fips_endpoint": fips, "use_dualstack_endpoint": dual_stack, "s3": {"addressing_style": "virtual"}}
    config = Config(signature_version=UNSIGNED, ignore_configured_endpoint_urls=True, **settings)
    s3 = boto3.client("s3", "us-east-2", aws_access_key_id="id", aws_secret_access_key="secret", config=config)
    for bucket in BUCKETS:
        host, service = aws_host(bucket, fips, dual_stack)
        url, virtual, _ = by_host(Environment({}).aws_endpoint(host, "us-east-2"), bucket)
        wanted = s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "key"})
        assert (f"{url}/key" if virtual else f"{url}/{bucket}/key") == wanted
        assert (service == "s3express") == ("s3express" in wanted)
