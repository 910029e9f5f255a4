"""Clients with static keys and a region, so that none looks for them elsewhere."""

import functools

import boto3
from botocore.config import Config
from prometheus_client.parser import text_string_to_metric_families

from tests.support.processes import http_get


@functools.cache
def _session():
    return boto3.session.Session()


def s3_client(endpoint, key_id, secret, **config):
    """boto3 on its defaults, apart from `config`. Pass `**NO_RETRIES` to see each error."""
    return _session().client(
        "s3",
        endpoint_url=endpoint,
        aws_access_key_id=key_id,
        aws_secret_access_key=secret,
        region_name="us-east-1",
        config=Config(proxies={}, **config),
    )


NO_RETRIES = {"retries": {"total_max_attempts": 1}}


def read(client, bucket, key, **options):
    return client.get_object(Bucket=bucket, Key=key, **options)["Body"].read()


def metric(address, name, **labels):
    return metric_in(http_get(f"http://{address}/-/metrics"), name, **labels)


def metric_in(page, name, **labels):
    """The sum of the samples of that name that have those labels."""
    families = text_string_to_metric_families(page)
    samples = (sample for family in families for sample in family.samples)
    return sum(sample.value for sample in samples if sample.name == name and labels.items() <= sample.labels.items())
