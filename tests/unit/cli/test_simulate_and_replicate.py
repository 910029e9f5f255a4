import json

import pytest
from typer.testing import CliRunner

from tierline.cli.main import build_app
from tierline.cli.snapshots.trace import read_trace

BLOCK = 64 * 2**20
JOBS = [("a", 10), ("b,c", 2000), ("a", 10)]
CSV = 'time,key,bytes\n1,a,10\n2,"b,c",2000\n3,a,10\n'
SNAPSHOT = {
    "minReplicas": 1,
    "nodes": [{"name": "n1", "capacity": 2}, {"name": "n2", "capacity": 2}],
    "files": [{"name": name, "size": 1, "popularity": 1} for name in "abcd"],
    "dependencies": [["a", "c", 3], ["b", "d", 0.5], ["a", "b", 0.5]],
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        data = json.dumps(content) if isinstance(content, dict) else content
        (tmp_path / "input").write_bytes(data.encode() if isinstance(data, str) else data)
        return tmp_path / "input"

    return save


def run(*args):
    return CliRunner().invoke(build_app(), list(map(str, args)), catch_exceptions=False)


TRACES = {
    "plain": CSV,
    "from Windows": CSV.replace("\n", "\r\n").encode("utf-16"),
    "from a spreadsheet": "\ufeffsep=;\nTime;Key;Bytes;\n1;a;10;\n;;;\n2;b,c;2E+3;\n3;a;10.0;",
    "with title rows": 'Reads, by "job; time, in s\nkey figures\n,,\n\nExported 2026-01-01,,\n' + CSV,
    "title rows from a spreadsheet": '"Week, 3";;\r\n;;\r\n"time";"key";"bytes"\r\n1;a;10\r\n2;b,c;2000\r\n3;a;10',
    "other order": "bytes\tkey\ttime\tuser\n10\ta\t3\tetl\n2000\tb,c\t2.5\n0\tnothing\t2\n10\ta\t1\n",
    "dates": 'time, key, bytes\n2026-01-01 10:00,a,10\n2026-01-01T13:00+01:00,a,10\n2026-01-01T11:00Z, "b,c", 2000',
}


@pytest.mark.parametrize("text", TRACES.values(), ids=list(TRACES))
def test_a_csv_trace_is_read_as_people_save_it(save, text):
    assert read_trace(save(text)) == JOBS


def test_a_swim_job_reads_whole_blocks_of_a_set_known_by_path_and_exact_size(save):
    rows = ["j0\t1\t1\t5\t0\t0\tp1\t\t", "j1\t2\t1\t6\t0\t0\tp1", "j2\t3\t1\t0\t0\t0\tp2\t\t", "j3\t4\t1\t9\t0\t0"]
    rows.append(f"j4\t5\t1\t{BLOCK + 1}\t0\t0\tp3\t\t")
    assert read_trace(save("\n".join(rows))) == [(("p1", 5), BLOCK), (("p1", 6), BLOCK), (("p3", BLOCK + 1), 2 * BLOCK)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no job in it"),
        ("1,a,10\n", "line 1: expected CSV with the header"),
        ("Title\n\ntime,key,size\n1,a,10\n", "line 3: the header must name the column 'bytes'"),
        ("time,key,size\n1,a,10\n", "line 1: the header must name the column 'bytes'"),
        (CSV + "4,a,-1\n", "line 5: bytes: '-1'"),
        (CSV + "4,a,NaN\n", "line 5: bytes: 'NaN'"),
        (CSV + "4,a,1,000\n", "line 5: expected 3 columns, found 4"),
        (CSV + "4,a,1.000\n", "line 5: bytes: the point in '1.000'"),
        (CSV + "noon,a,1\n", "line 5: time: 'noon'"),
        (CSV + "4,,1\n", "line 5: the key is empty"),
        (CSV + '4,"a,1\n', "line 5: unexpected end of data"),
    ],
)
def test_a_bad_trace_is_refused_with_its_line(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_trace(save(text))


def test_simulate_cache(save):
    def ratios(*options):
        return json.loads(run("simulate", "cache", save(CSV), "-o", "json", *options).stdout)

    everything = {"jobHitRatio": 1 / 3, "byteHitRatio": 10 / 2020, "bytesAdmittedRatio": 2010 / 2020}
    assert ratios("--capacity", "1Mi") == everything
    assert ratios("--capacity", "2000", "--policy", "lru")["jobHitRatio"] == 0
    assert "33.3%" in run("simulate", "cache", save(CSV), "--capacity", "1Mi").stdout
    with pytest.raises(ValueError, match="did you mean 256Mi"):
        ratios("--capacity", "256m")
    with pytest.raises(ValueError, match="'ARC' is not a policy"):
        ratios("--capacity", "1Mi", "--policy", "ARC")


@pytest.mark.parametrize(
    ("capacity", "sizes"),
    [("1Ki..5Ki", [1024, 2048, 4096, 5120]), ("4Ki, 5,4Ki", [5, 4096]), (None, [16 << n for n in range(8)])],
)
def test_simulate_cache_over_several_capacities(save, capacity, sizes):
    def simulate(capacity, *options):
        return run("simulate", "cache", save(CSV), *options, *(["--capacity", capacity] if capacity else [])).stdout

    alone = [{"capacityBytes": size, **json.loads(simulate(size, "-o", "json"))} for size in sizes]
    assert json.loads(simulate(capacity, "-o", "json")) == {"capacities": alone}
    assert simulate(capacity).split()[-3:] == ["33.3%", "0.5%", "99.5%"]


@pytest.mark.parametrize(("capacity", "message"), [("2Gi..1Gi", "smaller"), ("0..1Gi", "one byte"), ("1Gi,", "size")])
def test_a_bad_range_of_capacities_is_refused(save, capacity, message):
    with pytest.raises(ValueError, match=f"--capacity: .*{message}"):
        run("simulate", "cache", save(CSV), "--capacity", capacity)


def test_plan_replicate_starts_from_todays_placement(save):
    today = {"a": ["n2"], "b": ["n1"], "c": ["n1"], "d": ["n1"]}
    plan = json.loads(run("plan", "replicate", save(SNAPSHOT | {"placement": today}), "-o", "json").stdout)
    assert plan["placement"] == today | {"c": ["n2"]}
    assert plan["remoteShare"] == 0.125
    assert "remote share 12.5%" in run("plan", "replicate", save(SNAPSHOT)).stdout


def test_plan_replicate_says_when_the_load_limit_cannot_be_met(save):
    files = [{"name": "a", "size": 1, "popularity": 100}, {"name": "b", "size": 1, "popularity": 1}]
    result = run("plan", "replicate", save(SNAPSHOT | {"files": files, "dependencies": []}), "-o", "json")
    assert "least overloaded" in json.loads(result.stdout)["warning"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"minReplicas": 3}, "only 2 nodes"),
        ({"minReplicas": 2}, "no room for 2 replicas"),
        ({"minReplicas": 2, "maxReplicas": 1}, "maxReplicas"),
        ({"strategy": "Best"}, "strategy"),
        ({"replicas": 2}, "replicas: unknown field"),
        ({"dependencies": [["a", "z", 1]]}, "no file named 'z'"),
        ({"dependencies": [["a", "b", -1]]}, r"dependencies\[0\]\[2\]"),
        ({"placement": {"a": ["n9"]}}, "no node named 'n9'"),
        ({"nodes": SNAPSHOT["nodes"] * 2}, "more than one of the nodes is named 'n1'"),
    ],
)
def test_a_bad_snapshot_is_refused_by_name(save, change, message):
    with pytest.raises(ValueError, match=message):
        run("plan", "replicate", save(SNAPSHOT | change))
