"""What a release left on disk must be flushed by every later one. Never change these samples."""

import asyncio
import json

import pytest

from tierline.cli.standalone.pools import local_pools
from tierline.messages.config import Config, LiveConfig

RECORD = (
    "544c4a31b8f9288a455ee6338aa764617461736574a36f7574a36b6579a36b6579a26964d920616161616161616161616161616161616161"
    "6161616161616161616161616161a776657273696f6e920101a4696e666f95a36b657905d920356434313430326162633462326137366239"
    "3731396439313130313763353932cb3ff800000000000081ac636f6e74656e742d74797065aa746578742f706c61696ea77772697474656e"
    "cb3ff8000000000000a87365676d656e74739192d920626262626262626262626262626262626262626262626262626262626262626205a6"
    "75706c6f6164a0a66e756d62657200a86f766572666c6f77a0"
)
BLOB = "9201fe83db39365d68656c6c6f"
# Of version 2: a PUT of `small` and a delete of `gone`, each in a page of its own.
LOG_NAME = "db58d31070cf4328bdc02a8028343309.log"
FRAMES = (
    (
        "544c4a32cb0a99b01c014125da000000050000008aa764617461736574a36f7574a36b6579a5736d616c6ca26964d920636363636363"
        "6363636363636363636363636363636363636363636363636363a776657273696f6e920102a4696e666f96a5736d616c6c05d9203764"
        "373933303337613037363031383635373462303238326632663433356537cb3ff800000000000080a0a77772697474656ecb3ff80000"
        "00000000a87365676d656e74739192d920646464646464646464646464646464646464646464646464646464646464646405a675706c"
        "6f6164a0a66e756d62657200a86f766572666c6f77a0776f726c64"
    ),
    (
        "544c4a32ec58faf99fdcf75a81000000000000008aa764617461736574a36f7574a36b6579a4676f6e65a26964d92065656565656565"
        "65656565656565656565656565656565656565656565656565a776657273696f6e920103a4696e666fc0a77772697474656ecb3ff800"
        "0000000000a87365676d656e747390a675706c6f6164a0a66e756d62657200a86f766572666c6f77a0"
    ),
)
IDENTITY = '{"version":VERSION,"id":"JOURNAL","lineage":"JOURNAL","epoch":1,"served":true,"foreseeable":{}}'
POOL = """{"version": 1,
  "spec": {"mode": "ALW", "memory": 33554432, "replicas": 1, "ramThreshold": 268435456, "sweepInterval": "300.000s",
           "journal": {"capacity": 10737418240, "storageClassName": null}},
  "layout": {"epoch": 1, "lineage": "JOURNAL", "fenced": false, "protected": true,
             "members": [{"ordinal": 0, "journal": "JOURNAL", "node": "local-0", "durable": true, "leaving": false}]},
  "datasets": {"out": {"spec": {"origin": {"path": ROOT}, "access": "ReadWrite", "burstBufferPool": "fast"},
                       "credentials": null, "root": ROOT, "problem": null, "closing": false}}}"""


@pytest.mark.parametrize("version", [1, 2])
async def test_an_earlier_state_folder_is_flushed(tmp_path, version, monkeypatch):
    monkeypatch.setattr("tierline.flusher.run.DRAIN_SECONDS", 0)  # a closing pool waits to be let go
    origin, pool = tmp_path / "origin", tmp_path / "pools/fast"
    origin.mkdir()
    (pool / "0/data").mkdir(parents=True)
    (pool / "pool.json").write_text(POOL.replace("ROOT", json.dumps(str(origin))))
    (pool / "0/identity.json").write_text(IDENTITY.replace("VERSION", str(version)))
    (pool / f"0/data/{'a' * 32}.record").write_bytes(bytes.fromhex(RECORD))
    (pool / f"0/data/{'b' * 32}.blob").write_bytes(bytes.fromhex(BLOB))
    (origin / "key").write_bytes(b"later, but these records have no time to tell that by")
    expected = {"key": b"hello"}
    if version == 2:
        (pool / "0/data" / LOG_NAME).write_bytes(b"".join(bytes.fromhex(one).ljust(4096, b"\0") for one in FRAMES))
        (origin / "gone").touch()
        expected["small"] = b"world"

    config = LiveConfig(Config(namespace="local", key="key", master=""))
    async with local_pools(config, pool.parent), asyncio.timeout(60):
        async for version in config.versions():
            if not version.datasets:
                break
    assert {path.name: path.read_bytes() for path in origin.iterdir() if path.is_file()} == expected
    assert json.loads((pool / "0/identity.json").read_text())["version"] == 3

    async with local_pools(LiveConfig(Config(namespace="local", key="key", master="")), pool.parent):
        assert not pool.exists()
