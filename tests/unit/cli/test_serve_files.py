import base64
import json

import pytest
import yaml

from tests.support.serve import origin_secret, resource
from tierline.cli.standalone.manifests import read_manifests

S3 = {"s3": {"endpoint": "http://store:9000", "bucket": "lake", "secretName": "lake"}}
WITH_ROLE = {"s3": S3["s3"] | {"roleArn": "arn:aws:iam::123456789012:role/lake"}}
OVER_TLS = {"s3": S3["s3"] | {"endpoint": "https://store"}}
TIER = resource("CacheTier", "memory", medium="Memory", capacity="64Mi")
DATASET = resource("Dataset", "sales", origin=S3)
SECRET = origin_secret("id", "hush-é")
TEXT = yaml.safe_dump_all([TIER, DATASET, SECRET], allow_unicode=True)
ENCODED = {
    name: base64.b64encode(f"{text}\n".encode("utf-8-sig")).decode() for name, text in SECRET["stringData"].items()
}
EXPORTED = [
    {**TIER, "metadata": {"name": "memory", "uid": "1", "managedFields": []}, "status": {"nodes": 3}},
    DATASET,
    {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "lake"}, "type": "Opaque", "data": ENCODED},
]

SAVED = {
    "plain": TEXT.encode(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16 with CRLF": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": TEXT.encode("utf-16-be"),
    "empty documents": f"---\n# nothing\n---\n{TEXT}---\n".encode(),
    "an exported List": yaml.safe_dump({"apiVersion": "v1", "kind": "List", "items": EXPORTED}).encode(),
    "JSON with tabs": json.dumps({"kind": "List", "items": EXPORTED}, indent="\t").encode(),
    "beside a Job": f"{TEXT}---\napiVersion: batch/v1\nkind: Job\nmetadata: {{name: j}}\n".encode(),
}


@pytest.mark.parametrize("data", SAVED.values(), ids=list(SAVED))
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "all.yaml").write_bytes(data)
    found = read_manifests([tmp_path])
    assert found.tiers["memory"].capacity == 64 * 2**20
    assert found.datasets["sales"].credentials.secret_access_key == "hush-é"


REFUSED = {
    "millibytes": (TEXT.replace("64Mi", "256m"), "CacheTier memory: spec.capacity: .*256Mi"),
    "unknown field": (TEXT.replace("medium:", "policey: LRU\n  medium:"), "spec.policey: unknown field"),
    "repeated field": (TEXT.replace("medium:", "capacity: 1Gi\n  medium:"), "line 7: 'capacity' is given twice"),
    "broken YAML": ("kind: [\n", "line 2"),
    "endless nesting": ("[" * 5000, "nested too deeply"),
    "nothing": ("---\n", "nothing to serve"),
    "no Secret": ([DATASET], "no Secret lake"),
    "half a Secret": ([DATASET, origin_secret("id", "")], "no AWS_SECRET_ACCESS_KEY"),
    "plain text as data": ([DATASET, {**EXPORTED[2], "data": SECRET["stringData"]}], "not base64"),
    "no pool": ([resource("Dataset", "d", origin=S3, burstBufferPool="fast")], "no BurstBufferPool fast"),
    "a claim": ([resource("Dataset", "d", origin={"pvc": {"claimName": "c"}})], "needs a cluster"),
    "no folder": ([resource("Dataset", "d", origin={"path": "absent"})], "absent is not a folder"),
    "a role and no token": ([resource("Dataset", "d", origin=WITH_ROLE)], "set AWS_WEB_IDENTITY_TOKEN_FILE"),
    "no certificate": (
        [resource("Dataset", "d", origin=OVER_TLS), SECRET | {"stringData": SECRET["stringData"] | {"ca.crt": "hush"}}],
        "Secret lake: ca.crt does not hold certificates",
    ),
    "one name twice": ([TIER, resource("CacheTier", "memory", medium="SSD", capacity="1Gi")], "given twice"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=list(REFUSED))
def test_a_refusal_names_the_cause_and_no_secret(tmp_path, monkeypatch, content, message):
    monkeypatch.delenv("AWS_WEB_IDENTITY_TOKEN_FILE", raising=False)
    path = tmp_path / "bad.yaml"
    path.write_text(content if isinstance(content, str) else yaml.safe_dump_all(content))
    with pytest.raises(ValueError, match=message) as raised:
        read_manifests([path])
    assert "hush" not in str(raised.value)
