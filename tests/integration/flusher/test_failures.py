"""No acknowledged write is lost or overtaken, whatever stops, fills up or changes."""

import shutil
import signal
import subprocess

import pytest
from botocore.exceptions import ClientError

from tests.integration.flusher.conftest import MIB, code_of, data
from tests.integration.slave.helpers import frozen
from tests.support.clients import NO_RETRIES
from tests.support.processes import eventually
from tierline.messages.flusher import DELETE, LOOKUP, NOT_SERVING, Ask, Write
from tierline.store import StoreError


def assert_flushed(bucket, lake, written):
    lake.link.down, lake.link.rate = False, None
    bucket.pool.wait_flushed()
    assert [key for key, body in written.items() if lake.get(key) != body] == []


def assert_readable(bucket, written):
    assert [key for key, body in written.items() if bucket.get(key) != body] == []


def wait_for_copies(flushers, count):
    eventually(lambda: sum(flusher.records() for flusher in flushers) == count)


def test_a_full_buffer_refuses_new_writes_and_resumes_with_the_origin(open_bucket, pool, lake):
    bucket, written = open_bucket(journal={"capacity": "4Mi"}), {}
    lake.link.down = True
    for number in range(3):
        written[f"k{number}"] = data(MIB, number)
        bucket.put(f"k{number}", written[f"k{number}"])
    assert code_of(lambda: bucket.put("late", data(MIB))) == "SlowDown"
    assert code_of(lambda: bucket.put("k0", data(MIB, 9))) == "SlowDown"
    bucket.delete("k1")
    written |= {"k1": None}
    assert_readable(bucket, written)
    assert all(report.journal_bytes <= 4 * MIB for report in pool.summary().reports.values())
    assert_flushed(bucket, lake, written | {"late": None})


def test_what_outgrows_the_journals_waits_for_the_origin(open_bucket, lake):
    bucket = open_bucket(journal={"capacity": "7Mi"})
    lake.link.rate = 20 * MIB
    bucket.put("large", data(2 * MIB))
    bucket.put("large", data(8 * MIB))
    assert lake.get("large") == data(8 * MIB)
    parts = [data(5 * MIB, 1), data(5 * MIB, 2), b"end"]
    etag = bucket.put_parts("parts", parts)
    assert lake.client.head_object(Bucket=lake.bucket, Key="parts")["ETag"] == etag
    assert_flushed(bucket, lake, {"large": data(8 * MIB), "parts": b"".join(parts)})


@pytest.mark.parametrize("size", [1000, 3 * MIB])
def test_a_body_that_fails_its_checksum_leaves_nothing_in_either_journal(open_bucket, pool, size):
    bucket = open_bucket()
    assert code_of(lambda: bucket.put("key", data(size), ChecksumCRC32="AAAAAA==")) == "BadDigest"
    eventually(lambda: not any(report.journal_bytes for report in pool.summary().reports.values()))
    assert bucket.get("key") is None


def test_small_writes_are_flushed_many_at_once(open_bucket, lake):
    bucket = open_bucket()
    lake.link.stall_after = 0
    try:
        written = bucket.fill(40, size=1000)
        eventually(lambda: lake.link.stalled >= 40, timeout=20)
    finally:
        lake.link.stall_after = None
    assert_flushed(bucket, lake, written)


def test_a_slow_flush_never_undoes_a_later_write(open_bucket, lake):
    bucket = open_bucket()
    lake.link.rate = 2 * MIB
    for key in ("deleted", "replaced"):
        bucket.put(key, data(MIB))
    eventually(lambda: sum(method == "PUT" and key in target for method, target in lake.link.requests))
    bucket.delete("deleted")
    bucket.put("replaced", b"second")
    assert_readable(bucket, {"deleted": None, "replaced": b"second"})
    bucket.pool.wait_flushed()
    assert_flushed(bucket, lake, {"deleted": None, "replaced": b"second"})


def test_a_key_that_is_overwritten_faster_than_it_flushes_still_reaches_the_origin(open_bucket, lake):
    bucket = open_bucket()
    lake.link.rate = 20 * MIB
    body = data(12 * MIB)
    eventually(lambda: bucket.put("checkpoint", body) and lake.get("checkpoint"), interval=0)


def test_killing_every_process_loses_nothing(open_bucket, pool, lake):
    bucket = open_bucket()
    lake.put("doomed", b"old")
    lake.link.down = True
    written = bucket.fill() | {"doomed": None, "parts": data(5 * MIB) + b"end"}
    bucket.delete("doomed")
    upload = bucket.begin("parts")
    sent = bucket.send(upload, [data(5 * MIB)])
    for process in (*pool.flushers, *pool.memcached, pool.stack.slaves[0]):
        process.kill()
    pool.stack.slaves[0].start(wait=False)
    pool.revive()
    pool.stack.slaves[0].wait_ready()
    bucket.writer = pool.stack.slaves[0].client(**NO_RETRIES)
    bucket.complete(upload, sent + bucket.send(upload, [b"end"], first=2))
    assert_readable(bucket, written)
    assert_flushed(bucket, lake, written)


def test_a_request_from_before_a_crash_that_lands_late_is_overwritten_again(open_bucket, pool, lake):
    bucket = open_bucket()
    key = bucket.key_of(0)
    lake.link.down = True
    bucket.put(key, b"old")
    pool.flushers[0].kill()
    pool.revive()
    bucket.put(key, b"new")
    eventually(lambda: pool.flushers[0].records() == 1)
    lake.link.down = False
    eventually(lambda: lake.get(key) == b"new", interval=0.02)
    pool.flushers[0].child.send_signal(signal.SIGSTOP)
    lake.put(key, b"old")
    pool.flushers[0].child.send_signal(signal.SIGCONT)
    assert_flushed(bucket, lake, {key: b"new"})


def test_a_new_pool_flushes_the_journals_of_an_old_one(open_bucket, pool, lake):
    bucket = open_bucket()
    lake.link.down = True
    written = bucket.fill(4)
    for flusher in pool.flushers:
        flusher.kill()
    pool.forget_layout()
    pool.revive()
    assert_flushed(bucket, lake, written)


def test_a_damaged_copy_is_made_up_for_by_the_other(open_bucket, pool, lake):
    bucket = open_bucket()
    lake.link.down = True
    written = {bucket.key_of(0, f"k{number}"): data(MIB, number) for number in range(4)}
    for key, body in written.items():
        bucket.put(key, body)
    for process in (pool.flushers[0], *pool.memcached):
        process.kill()
    for path in (pool.flushers[0].files("record")[0], *pool.flushers[0].files("blob")):
        content = bytearray(path.read_bytes())
        content[-9] ^= 1
        path.write_bytes(content)
    pool.revive()
    wait_for_copies(pool.flushers, 8)
    assert_readable(bucket, written)
    assert_flushed(bucket, lake, written)


def test_a_damaged_log_is_made_up_for_by_the_other_journal(open_bucket, pool, lake):
    bucket = open_bucket()
    lake.link.down = True
    written = {bucket.key_of(number % 2, f"k{number}"): data(10_000, number) for number in range(6)}
    for key, body in written.items():
        bucket.put(key, body)
    for process in (pool.flushers[0], *pool.memcached):
        process.kill()
    (log,) = pool.flushers[0].files("log")
    log.write_bytes(bytes(byte ^ (at < 20_000) for at, byte in enumerate(log.read_bytes())))
    assert pool.flushers[0].records() == 4
    # An epoch that knows nothing of the damage must not hide it, or the other journal could be given up.
    with pool.layout_held(epoch=pool.layout.epoch + 1, protected=True):
        pool.flushers[0].start(wait=False)
        report = eventually(lambda: (one := pool.summary().reports.get(0)) and one.epoch == pool.layout.epoch and one)
        assert report.damaged
    pool.revive()
    wait_for_copies(pool.flushers, 12)
    assert_readable(bucket, written)
    assert_flushed(bucket, lake, written)


def test_a_key_that_the_origin_refuses_is_named_and_holds_up_no_other(open_bucket, pool, tmp_path):
    bucket = open_bucket(folder=True)
    away = (tmp_path / "origin").rename(tmp_path / "away")
    for key in ("taken/stuck", "taken/withdrawn", "free"):
        bucket.put(key, b"body")
    (away / "taken").write_bytes(b"a file, where a folder is needed")
    away.rename(tmp_path / "origin")
    eventually(lambda: {one.key for one in pool.summary().refused} == {"taken/stuck", "taken/withdrawn"})
    assert pool.metric("tierline_buffer_refused_attempts", dataset=bucket.name, key="taken/stuck") > 1
    eventually(lambda: (tmp_path / "origin/free").read_bytes() == b"body")
    assert bucket.get("taken/stuck") == b"body"
    bucket.delete("taken/withdrawn")
    eventually(lambda: pool.summary().backlog().objects == 1)
    (tmp_path / "origin/taken").unlink()
    pool.wait_flushed()
    assert [path.name for path in (tmp_path / "origin/taken").glob("[!.]*")] == ["stuck"]


def test_a_closing_dataset_is_drained_only_once_it_is_flushed(open_bucket, pool, lake):
    bucket = open_bucket()
    lake.link.down = True
    written = bucket.fill(3)
    pool.configure({bucket.name: bucket.dataset | {"closing": True}})
    eventually(lambda: not any(report.accepting for report in pool.summary().reports.values()))
    with pytest.raises(ClientError):
        bucket.put("late", b"body")
    assert not pool.summary().drained(bucket.name)
    assert_flushed(bucket, lake, written | {"late": None})
    assert pool.summary().drained(bucket.name)


def test_a_mode_change_keeps_the_order_and_open_uploads(open_bucket, pool, lake):
    bucket = open_bucket()
    lake.link.down = True
    written = bucket.fill()
    upload = bucket.begin("parts")
    sent = bucket.send(upload, [data(5 * MIB)])
    pool.configure(mode="BLD")
    pool.wait_steady([0, 1])
    assert code_of(lambda: bucket.put("part-0", b"too early")) == "SlowDown"
    assert_readable(bucket, written)
    lake.link.down = False
    bucket.put("part-0", b"newer")
    bucket.complete(upload, sent + bucket.send(upload, [b"end"], first=2))
    assert_flushed(bucket, lake, written | {"part-0": b"newer", "parts": data(5 * MIB) + b"end"})
    eventually(lambda: not any(member.durable for member in pool.layout.members))


@pytest.mark.parametrize("mode", ["ADW", "BLD"])
def test_reads_go_past_a_silent_shard_when_the_origin_has_everything(open_bucket, pool, mode):
    bucket = open_bucket(mode=mode)
    key = bucket.key_of(0)
    etag = bucket.put(key, b"body")
    with frozen(pool.flushers[0]), frozen(pool.memcached[0]):
        assert (bucket.get(key), bucket.get(bucket.key_of(0, "missing"))) == (b"body", None)
        assert bucket.listing() == {key: etag}


def test_but_not_while_a_journal_is_left_from_alw(open_bucket, pool, lake):
    bucket = open_bucket()
    key = bucket.key_of(0)
    lake.put(key, b"old")
    lake.link.down = True
    bucket.put(key, b"new")
    pool.configure(mode="ADW")
    pool.wait_steady([0, 1])
    with frozen(pool.flushers[0]):
        lake.link.down = False
        assert code_of(lambda: bucket.get(key)) == "SlowDown"
    assert bucket.get(key) == b"new"


def test_growing_and_shrinking_with_data_unflushed(open_bucket, pool, lake):
    bucket = open_bucket()
    lake.link.down = True
    written = bucket.fill()
    pool.configure(replicas=3)
    pool.revive()
    eventually(lambda: bucket.get("part-0"))
    moved = next(key for key in (*written, bucket.key_of(2)) if pool.owner(bucket.name, key) == 2)
    written[moved] = b"rewritten at its new owner"
    bucket.put(moved, written[moved])
    assert_readable(bucket, written)

    pool.configure(replicas=1)
    pool.wait_steady([0])
    assert_readable(bucket, written)
    assert code_of(lambda: bucket.put("alone", b"no second copy")) == "SlowDown"
    assert len(pool.layout.members) > 1, "a member stays for as long as it holds something"
    assert_flushed(bucket, lake, written)
    eventually(lambda: len(pool.layout.members) == 1)
    pool.wait_steady([0])  # or the new epoch could cut the next write short
    bucket.put("alone", b"waits for the origin")
    assert lake.get("alone") == b"waits for the origin"
    pool.flushers[2].kill()


def test_a_rolling_update_flushes_first_and_loses_nothing(open_bucket, pool, lake):
    bucket = open_bucket()
    lake.link.rate = 2 * MIB
    written = bucket.fill(size=200_000)
    assert pool.flushers[0].stop() == 0
    assert all(lake.get(key) == body for key, body in written.items())
    pool.revive()
    lake.link.down = True
    written |= bucket.fill(size=1000)
    assert pool.flushers[1].stop() == 0
    pool.revive()
    assert_flushed(bucket, lake, written)


def test_the_second_journal_takes_over_and_a_stale_owner_can_undo_nothing(open_bucket, pool, lake):
    bucket = open_bucket(replicas=3)
    lost = pool.flushers[0]
    key = bucket.key_of(0)
    lake.link.down = True
    written = bucket.fill() | {key: b"old"}
    bucket.put(key, b"old")
    epoch = pool.layout.epoch
    lost.child.send_signal(signal.SIGSTOP)
    try:
        pool.takeover = 3
        eventually(lambda: pool.layout.epoch > epoch)
        pool.takeover = float("inf")
        pool.wait_steady([1, 2])
        assert_readable(bucket, written)
        wait_for_copies(pool.flushers[1:], 2 * len(written))
        bucket.put(key, b"new")
        assert_flushed(bucket, lake, written | {key: b"new"})
        assert lost.records(), "it still holds the old write"
    finally:
        lost.child.send_signal(signal.SIGCONT)
    pool.wait_steady([0, 1, 2])
    assert not lost.records()
    assert_flushed(bucket, lake, {key: b"new"})
    assert bucket.get(key) == b"new"
    pool.configure(replicas=2)
    eventually(lambda: len(pool.layout.members) == 2)
    pool.flushers[2].kill()


def test_a_shard_that_returns_with_an_empty_journal_gets_its_copies_back(open_bucket, pool, lake):
    bucket = open_bucket()
    lake.link.down = True
    written = bucket.fill()
    pool.flushers[1].lose_journal()
    pool.revive()
    eventually(lambda: pool.layout.protected)
    assert pool.flushers[1].records() == len(written)
    bucket.put("more", b"buffered, since the others know the origin's ETags")
    assert_readable(bucket, written)
    assert_flushed(bucket, lake, written)


def test_a_shard_that_cannot_confirm_its_epoch_answers_for_no_key(open_bucket, pool, tmp_path):
    def refuses():
        try:
            pool.flushers[0].call(LOOKUP, ask)
        except StoreError as error:
            return "cannot confirm" in str(error)

    bucket = open_bucket()
    ask = Ask(bucket.name, bucket.key_of(0), view=bucket.view)
    pool.flushers[1].kill()
    shutil.move(pool.stack.config_file, tmp_path / "config")
    try:
        eventually(refuses)
    finally:
        shutil.move(tmp_path / "config", pool.stack.config_file)
    bucket.put(ask.key, b"the configuration's word is enough; with no second journal it waits for the origin")


def test_a_shard_says_that_it_does_not_serve_only_to_a_slave_that_has_not_asked(open_bucket, pool):
    bucket, codes = open_bucket(), []
    for unasked in (False, True):
        with pytest.raises(StoreError) as refusal:
            pool.flushers[0].call(DELETE, Write(bucket.name, bucket.key_of(1), unasked=unasked, view=bucket.view))
        codes.append(refusal.value.code)
    assert codes == ["SlowDown", NOT_SERVING]


def test_shards_that_are_stopped_together_while_their_pool_closes_stay_to_say_that_it_is_empty(open_bucket, lake):
    bucket = open_bucket()
    pool, flushers = bucket.pool, bucket.pool.flushers[:2]
    lake.link.down = True
    written = bucket.fill(count=2)
    try:
        pool.closing = True
        pool.configure()
        eventually(lambda: not any(report.accepting for report in pool.summary().reports.values()))
        for flusher in flushers:
            flusher.child.terminate()
        assert not pool.summary().drained()
        assert_flushed(bucket, lake, written)
        eventually(
            lambda: (summary := pool.summary()).drained() and not any(one.held for one in summary.reports.values())
        )
        with pytest.raises(subprocess.TimeoutExpired):
            flushers[0].child.wait(0.5)
    finally:
        pool.closing = False
        pool.configure()
    assert [flusher.child.wait(90) for flusher in flushers] == [0, 0]
