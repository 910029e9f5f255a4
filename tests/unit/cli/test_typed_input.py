"""Traces and snapshots with numbers, dates and units as people and their programs write them."""

import re
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tierline.cli.files import read_model
from tierline.cli.snapshots import numbers, prefetch, replication, schedule
from tierline.cli.snapshots.columns import read_order, read_sizes
from tierline.cli.snapshots.times import DATE_ORDERS, moment
from tierline.cli.snapshots.trace import read_trace

MARCH = datetime(2026, 3, 1, tzinfo=UTC).timestamp()
HOURS = {
    "2026/03/01": 0,
    "2026.3.1 14:00": 14,
    "1 Mar 2026": 0,
    "01-Mar-26 14:00": 14,
    "March 1, 2026 2:00 PM": 14,
    "2026-03-01 14:00:00 UTC": 14,
    "2026-03-01 14:00:00 +0100 CET": 13,
    "2026-03-01 14:00 GMT+2": 12,
    "Sun, 01 Mar 2026 14:00:00 GMT": 14,
    "Sun Mar 01 2026 14:00:00 GMT-0500 (Eastern Standard Time)": 19,
    "[01/Mar/2026:14:00:00 +0000]": 14,
}


@pytest.mark.parametrize(("text", "hours"), HOURS.items())
def test_a_date_that_has_one_meaning(text, hours):
    assert {moment(text, order) for order in DATE_ORDERS} == {MARCH + 3600 * hours}


@pytest.fixture
def trace(tmp_path):
    def trace(times=("1", "2", "3"), sizes=("1", "1", "1"), delimiter=","):
        rows = [("time", "key", "bytes"), *zip(times, "abc", sizes, strict=True)]
        (tmp_path / "trace").write_text("\n".join(delimiter.join(f'"{cell}"' for cell in row) for row in rows))
        return read_trace(tmp_path / "trace")

    return trace


@pytest.mark.parametrize(
    ("times", "delimiter"),
    [
        (("01/02/2026", "13/02/2026", "02/01/2026"), ","),
        (("02/01/2026", "02/13/2026", "01/02/2026"), ","),
        (("01.03.2026 10:00", "01.03.2026 11:00", "01.03.2026 09:00"), ";"),
        (("3/1/26 1:00 PM", "3/1/26 2:00 PM", "3/1/26 11:00 AM"), ","),
        (("1,250", "2", "0,5"), ";"),
        (("999", "1,250.5", "2"), ","),
        (("1.250", "2", "1"), ","),
    ],
)
def test_a_column_of_times_shows_how_it_is_written(trace, times, delimiter):
    assert [key for key, _ in trace(times, delimiter=delimiter)] == ["c", "a", "b"]


@pytest.mark.parametrize(
    "sizes",
    [
        ("1,500,000", "2,000", "1,536"),
        ("1.500.000", "2.000", "1.536,00"),
        ("1 500 000", "2\u202f000", "1'536"),
        ("15,00,000", "2000 B", "1536 bytes"),
        ("1.5M", "2k", "1.5 KiB"),
        ("1,5E+06", "2000,0", "1,5Ki"),
    ],
)
def test_a_column_of_sizes_shows_how_it_is_written(trace, sizes):
    assert [size for _, size in trace(sizes=sizes)] == [1_500_000, 2000, 1536]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"times": ("01/01/2026", "01/02/2026", "02/01/2026")}, "line 3: time: '01/02/2026' can be .*2026-03-01"),
        ({"times": ("13/01/2026", "01/01/2026", "01/13/2026")}, "line 4: time: '01/13/2026' is not written like"),
        ({"times": ("1", "999", "1.500"), "delimiter": ";"}, "line 4: time: '1.500' can be read two ways"),
        ({"times": ("2026-03-01 10:00 CST", "2", "3")}, r"line 2: time: the zone CST .*\+01:00"),
        ({"times": ("23:59", "00:01", "00:02")}, "line 2: time: '23:59' is neither"),
        ({"times": ("1", "2", "31/02/2026")}, "line 4: time: '31/02/2026' is neither"),
        ({"times": ("1", "2", "inf")}, "line 4: time: 'inf' is neither"),
        ({"sizes": ("1", "2,000", "3")}, "line 3: bytes: the comma in '2,000' .* write 2000 or 2$"),
        ({"sizes": ("1", "2", "1,50")}, "line 4: bytes: '1,50' is not a whole number"),
        ({"sizes": ("1", "2", "3 MB")}, "line 4: bytes: '3 MB' .* did you mean 3Mi"),
    ],
)
def test_a_doubt_is_refused_with_its_line_its_value_and_the_fix(trace, columns, message):
    with pytest.raises(ValueError, match=message):
        trace(**columns)


@given(st.lists(st.integers(0, 2**62), min_size=1), st.sampled_from(",. '"))
def test_grouped_sizes_are_read_rightly_or_refused(sizes, mark):
    try:
        assert read_sizes([f"{size:,}".replace(",", mark) for size in sizes]) == sizes
    except ValueError:
        assert mark in ",."
        assert all(size < 1000 or (size < 10**6 and size % 1000 == 0) for size in sizes)


FORMS = ["%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%y-%m-%d %H:%M", "%Y/%m/%d %H:%M UTC", "%d %b %Y %H:%M"]


@given(st.lists(st.integers(0, 600_000), unique=True, max_size=5), st.sampled_from(FORMS))
def test_dates_are_ordered_rightly_or_refused(minutes, form):
    cells = [datetime.fromtimestamp(MARCH + 60 * minute, UTC).strftime(form) for minute in minutes]
    try:
        assert [minutes[row] for row in read_order(cells, False)] == sorted(minutes)
    except ValueError as error:
        assert "two ways" in str(error)  # noqa: PT017
        assert form in FORMS[:3]


SNAPSHOTS = {
    schedule: "nodes: [{name: NAME, slots: 1}]\ntasks:\n- name: t\n  blocks:\n  - size: SIZE\n",
    prefetch: "nodes: [{name: NAME}]\ntasks:\n- name: t\n  blocks:\n  - size: SIZE\n",
    replication: "nodes: [{name: NAME, capacity: 1Ti}]\nfiles:\n- name: f\n  popularity: 1\n  size: SIZE\n",
}


@pytest.fixture(params=SNAPSHOTS, ids=lambda module: module.__name__.rpartition(".")[2])
def snapshot(request, tmp_path):
    def snapshot(size="1", name="n"):
        (tmp_path / "snapshot").write_text(SNAPSHOTS[request.param].replace("SIZE", size).replace("NAME", name))
        found = read_model(tmp_path / "snapshot", request.param.Snapshot)
        return (found.files if request.param is replication else found.tasks[0].blocks)[0].size, found.nodes[0].name

    return snapshot


def test_every_planner_reads_sizes_and_names_alike(snapshot):
    sizes = {"128Mi": 2**27, "0.5 GiB": 2**29, "1,500,000": 1_500_000, "1e9": 10**9, "1_000": 1000, "010": 10}
    assert {text: snapshot(text)[0] for text in sizes} == sizes
    names = ["007", "1.10", "no", "2026-03-01"]
    assert [snapshot(name=name)[1] for name in names] == names


@pytest.mark.parametrize(
    ("size", "fix"), [("1,500", "write 1500 or 1.500"), ("128MB", "did you mean 128Mi"), ("1:30", "write one like")]
)
def test_every_planner_refuses_a_doubtful_size_alike(snapshot, size, fix):
    with pytest.raises(ValueError, match=f"line 5: .*size: .*{re.escape(repr(size))}.*{fix}"):
        snapshot(size)


@pytest.mark.parametrize("field", ["cpu", "cpuPerGi"])
def test_millicores_are_never_minutes(tmp_path, field):
    (tmp_path / "snapshot").write_text(f"nodes: []\ntasks: []\n{field}: 500m\n")
    with pytest.raises(ValueError, match=f"line 3: {field}: '500m' looks like millicores.*write 500ms or 500min"):
        read_model(tmp_path / "snapshot", prefetch.Snapshot)


def test_durations_rates_and_shares():
    times = {"500 ms": 0.5, "1m30s": 90, "1 min 30 sec": 90, "1,5s": 1.5, "2 hours": 7200, "0": 0}
    assert {text: numbers.cpu_time(text) for text in times} == times
    assert (numbers.duration("1m"), numbers.rate("25 MiB/s"), numbers.share("20%")) == (60, 25 * 2**20, 0.2)


def test_a_key_that_json_repeats_is_refused(tmp_path):
    (tmp_path / "snapshot").write_text('{"nodes": [],\n"tasks": [],\n"nodes": []}')
    with pytest.raises(ValueError, match="line 3: 'nodes' is given twice"):
        read_model(tmp_path / "snapshot", schedule.Snapshot)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("rackCost:\xa040\nnodes: []\n", "line 1 has a no-break space"),
        ("nodes:\n\t- name: n\n", "line 2 has a tab"),
        ('// nodes\n{\n"nodes": []}', "line 1 has a // comment"),
        ("```yaml\nnodes: []\n```\n", "line 1 has a Markdown fence"),
    ],
)
def test_a_slip_that_is_hard_to_see_is_named(tmp_path, text, cause):
    (tmp_path / "snapshot").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=cause):
        read_model(tmp_path / "snapshot", schedule.Snapshot)
