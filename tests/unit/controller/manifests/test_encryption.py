import base64
from dataclasses import replace

import pytest

from tests.support.refusals import pool
from tests.unit.controller.builders import SETTINGS, make_state
from tierline.burstbuffer.memcached import tls_file
from tierline.controller.daemon_values import DaemonValues
from tierline.controller.manifests.namespace import daemons_config
from tierline.controller.manifests.pool import auth_secret, stateful_set
from tierline.controller.reconcile.namespace_state import PoolsPlan


@pytest.mark.parametrize(("values", "encrypted"), [({}, True), ({"encryption": False}, False)])
def test_the_daemons_and_memcached_agree_on_encryption(values, encrypted):
    state = make_state(pool(), settings=replace(SETTINGS, daemons=DaemonValues.model_validate(values)))
    _, memcached = stateful_set(state, state.pools["x"], 2, None, [])["spec"]["template"]["spec"]["containers"]
    certificate = f"ssl_chain_cert={memcached['volumeMounts'][0]['mountPath']}/tls.pem"

    assert daemons_config(state, {}, PoolsPlan()).encryption == encrypted
    assert ("--enable-ssl" in memcached["command"], certificate in str(memcached["command"])) == (encrypted, encrypted)
    assert base64.b64decode(auth_secret(state)["data"]["tls.pem"]) == tls_file(state.key)
