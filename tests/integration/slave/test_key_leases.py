"""Slaves agree on a conditional write even where the origin refuses conditions."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from botocore.exceptions import ClientError

from tests.integration.origin.test_conditions import refuses
from tests.integration.slave.helpers import add_dataset
from tests.support.file_calls import FileClient
from tests.support.relay import Relay
from tierline.s3.file_messages import Link


async def slowly(forward):
    """Long enough for every other writer's check to pass, if nothing holds it back."""
    await asyncio.sleep(0.5)
    return await forward()


def test_only_one_node_creates_a_key(stack, lake):
    def create(slave):
        try:
            slave.s3.put_object(Bucket=bucket, Key="key", Body=slave.node.encode(), IfNoneMatch="*")
        except ClientError as error:
            return error.response["Error"]["Code"]
        return slave.node

    with Relay(lake.server.port) as relay, ThreadPoolExecutor(3) as threads:
        relay.rule = lambda request: (
            refuses(request) or (slowly if request.change and request.key in ("key", "twin") else None)
        )
        dataset = lake.dataset(access="ReadWrite")
        dataset["spec"]["origin"]["s3"]["endpoint"] = relay.url
        bucket = add_dataset(stack, dataset)
        outcomes = sorted(threads.map(create, stack.slaves))
        links = [
            threads.submit(FileClient(slave, bucket).refusal, Link("key", "twin", id=slave.node))
            for slave in stack.slaves
        ]
        assert sorted((link.result() for link in links), key=str) == ["FileExists", "FileExists", None]

    assert outcomes == ["PreconditionFailed", "PreconditionFailed", lake.get("key").decode()]
