"""Every YAML example in the README, the manual and examples/ is applied."""

import json
import re

import pytest
import yaml

from tests.e2e.harness.cluster import CHART, ROOT, TEST_LABEL
from tests.e2e.harness.team import Team, resource
from tests.support.serve import Serve

_BLOCK = re.compile(r"^( *)```ya?ml\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
# The first line of a block that holds the chart's values.
_VALUES = "# values.yaml"
NO_PODS = {"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "none"}, "spec": {"hard": {"pods": 0}}}


def examples_in(path):
    text = path.read_text()
    return [text] if path.suffix == ".yaml" else [block for _, block in _BLOCK.findall(text)]


PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/**/*.yaml")]


@pytest.fixture(scope="module")
def admission(cluster):
    """Where the examples' pods are put to the webhook."""
    origin = {"s3": {"endpoint": "http://store:9000", "bucket": "lake", "secretName": "lake"}}
    with Team(cluster, security="baseline") as team, cluster.with_plugin(nodes={TEST_LABEL: "none"}):
        mounted = [resource("Dataset", name, origin=origin) for name in ("sales", "results")]
        team.apply(resource("SchedulingProfile", "default"), *mounted)
        yield team


@pytest.fixture(scope="module")
def team(cluster):
    """The examples' images and origins do not exist here, so nothing is let run."""
    with Team(cluster) as team:
        team.apply(NO_PODS)
        yield team


@pytest.mark.parametrize("page", sorted(filter(examples_in, PAGES)), ids=lambda page: str(page.relative_to(ROOT)))
def test_examples(page, cluster, team, admission, tmp_path):
    for example in examples_in(page):
        documents = [document for document in yaml.safe_load_all(example) if document]
        if example.lstrip().startswith(_VALUES):
            required = "--set=image.repository=tierline"
            cluster.helm("upgrade", "tierline", CHART, required, "--values=-", "--dry-run=server", stdin=example)
        elif any("path" in document.get("spec", {}).get("origin", {}) for document in documents):
            serve(documents, tmp_path)
        else:
            for document in documents:
                apply(document, team, admission)


def apply(document, team, admission):
    document["metadata"].pop("namespace", None)
    if document["kind"] in ("Namespace", "PersistentVolume"):
        document["metadata"].setdefault("labels", {})[TEST_LABEL] = "example"
    if document["kind"] == "SchedulingProfile":
        admission.apply(document)
    if document["kind"] != "Pod":
        # The pages may show one name in several forms, which no update could turn into each other.
        team.kubectl("apply", "--force", "-f-", stdin=json.dumps(document))
    if template := pod_template(document):
        metadata = template.get("metadata", {}) | {"name": "example"}
        if document.get("spec", {}).get("completionMode") == "Indexed":
            metadata.setdefault("annotations", {})["batch.kubernetes.io/job-completion-index"] = "0"
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": template["spec"]}
        admission.kubectl("create", "--dry-run=server", "-f-", stdin=json.dumps(pod))


def pod_template(document):
    spec = document.get("spec", {})
    if "containers" in spec:
        return document
    inner = spec.get("template") or spec.get("jobTemplate")
    return inner and pod_template(inner)


def serve(documents, folder):
    """An origin that is a local folder is for `tierline serve` only."""
    for document in documents:
        spec = document.get("spec", {})
        if "path" in spec.get("origin", {}):
            spec["origin"]["path"] = str(folder / document["metadata"]["name"])
            (folder / document["metadata"]["name"]).mkdir(exist_ok=True)
        if "hostPath" in spec.get("volume", {}):
            spec["volume"]["hostPath"] = str(folder)
    with Serve(folder, *documents) as server:
        assert server.stop() == 0
