"""The manual's links lead somewhere, and its list of metrics is the source's."""

import re
from pathlib import Path
from unittest.mock import MagicMock

import pytest

from tierline.flusher import status as flusher
from tierline.master import status as master
from tierline.slave import metrics as slave

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
SOURCE = ROOT / "operator/tierline"


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        if "://" not in path:
            yield link, (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_resolves(page):
    broken = [link for link, to, anchor in links(page) if not to.exists() or (anchor and anchor not in anchors(to))]
    assert broken == []


def test_the_readme_leads_to_every_page():
    assert {page.resolve() for page in PAGES[1:]} - {to for _, to, _ in links(PAGES[0])} == set()


def test_the_list_of_metrics_is_complete_and_current(monkeypatch):
    sources = {str(path.relative_to(SOURCE)): path.read_text() for path in SOURCE.rglob("*.py")}
    spelled_out = re.findall(r'(Counter|Gauge|Histogram)\w*\(\s*"(tierline_\w+)"', "".join(sources.values()))

    # These put their names together, so their collectors are run.
    composing = {name for name, text in sources.items() if 'f"tierline_' in text}
    assert composing == {"flusher/status.py", "master/status.py", "slave/metrics.py"}
    monkeypatch.setattr(flusher, "status_of", lambda *_, **__: MagicMock(refused=[MagicMock()]))
    monkeypatch.setattr(slave.structs, "asdict", lambda _: {})
    shards = flusher.Metrics()
    shards.shards[MagicMock()] = MagicMock(__contains__=lambda *_: True)
    collected = [
        *shards.collect(),
        *master.cache_metrics(MagicMock()),
        *master.replication_metrics({}),
        *slave.Metrics(MagicMock()).collect(),
    ]

    families = [*spelled_out, *((family.type, family.name) for family in collected)]
    exported = {name + "_total" * (kind.lower() == "counter") for kind, name in families}
    first_cells = re.findall(r"^\|([^|]*)", prose(ROOT / "docs/reference/metrics.md"), re.MULTILINE)
    assert {f"tierline_{name}" for name in re.findall(r"`(\w+)`", "".join(first_cells))} == exported
