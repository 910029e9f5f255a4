"""These tests use the cluster that `make cluster` left running, with this checkout's image and chart."""

import re

import pytest

from tests.e2e.harness.cluster import ROOT, SYSTEM, Cluster, Scope
from tests.e2e.harness.origin import Lake, Origin
from tests.e2e.harness.team import Team

_connected = pytest.StashKey[bool]()


@pytest.fixture(scope="session")
def _session(pytestconfig):
    cluster = Cluster()
    pytestconfig.stash[_connected] = True
    cluster.clear()
    with Origin(cluster) as origin:
        cluster.install()
        yield cluster, origin
    cluster.clear()


@pytest.fixture(scope="session")
def cluster(_session):
    return _session[0]


@pytest.fixture(scope="session")
def origin(_session):
    return _session[1]


@pytest.fixture
def lake(origin):
    with Lake(origin) as lake:
        yield lake


@pytest.fixture
def team(cluster):
    with Team(cluster) as team:
        yield team


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"an end-to-end test may not be skipped: {report.longrepr}"
    elif report.failed and _connected in item.config.stash:
        report.sections.append(("the cluster's state", _save_state(item.name, report.longreprtext)))
    return report


def _save_state(test, failure):
    path = ROOT / "build/e2e" / (re.sub(r"\W+", "_", test) + ".log")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        path.write_text("\n".join([failure, *(scope.dump() for scope in (*Team.open, Scope(SYSTEM)))]))
    except (AssertionError, OSError) as error:
        return f"could not be read: {error}"
    return f"pods, events, resources and logs are in {path}"
