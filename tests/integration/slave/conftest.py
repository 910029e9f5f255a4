import pytest

from tests.integration.slave.helpers import wait_for_leases
from tests.support.stack import Stack

TIERS = {"memory": {"medium": "Memory", "capacity": "32Mi"}, "ssd": {"medium": "SSD", "capacity": "64Mi"}}


@pytest.fixture(scope="package")
def shared_stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("stack"), slaves=3, tiers=TIERS) as stack:
        yield stack


@pytest.fixture
def stack(shared_stack):
    """Three slaves that tests share. Whatever an earlier test stopped is running again."""
    stopped = [role.start(wait=False) for role in shared_stack.roles if not role.running]
    for role in stopped:
        role.wait_ready()
    wait_for_leases(shared_stack)
    yield shared_stack
    shared_stack.configure(tiers=TIERS)
