from tests.e2e.harness.cluster import Scope, eventually, remove_namespace
from tests.support.tutorial import follow


def test_the_tutorial_runs_the_example_job_from_the_cache(cluster):
    remove_namespace("tutorial")
    eventually(lambda: not Scope("tutorial").get("namespace/tutorial"))
    try:
        # The first part leaves its variables in the shell.
        printed = follow("A Job on a cluster", TIERLINE_STATE="/gone")
    finally:
        remove_namespace("tutorial")
        cluster.install()
    print(printed)
    [verdict] = (line for line in printed.splitlines() if line.startswith("Namespace tutorial"))
    assert "from origins" not in verdict
