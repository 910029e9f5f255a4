import gc
import os

import pytest
from hypothesis import settings

from tierline.rpc import client

# No client may look for credentials or a region anywhere but here.
for name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[name]
os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_REGION="us-east-1", AWS_DEFAULT_REGION="us-east-1")

pytest.register_assert_rewrite("tests.support.s3_checks")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# On a busy machine this process can stand still for seconds, and a connection that was made at once would count as
# timed out. The daemons are other processes, and keep their limit.
client.CONNECT_TIMEOUT = 60


@pytest.fixture(scope="module", autouse=True)
def _short_collections():
    """Links and relays run in this process, and a full collection of all that it has imported would stall them."""
    gc.collect()
    gc.freeze()
