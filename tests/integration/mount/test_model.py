"""Random calls on two mounts and on a plain folder give the same results, and leave the same tree."""

import fcntl
import os
import shutil
import stat
import struct
import uuid
from contextlib import suppress

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test

PATHS = st.sampled_from(["a", "b", "d", "e", "d/a", "d/é +", "d/d", "d/d/a", "e/a"])
DATA = st.builds(
    lambda seed, times: seed * times, st.binary(min_size=1, max_size=3), st.sampled_from([1, 1500, 99_000])
)
OFFSETS = st.sampled_from([0, 1, 4095, 5000, 300_000])
FLAGS = st.sampled_from(
    [0, os.O_APPEND, os.O_CREAT, os.O_CREAT | os.O_TRUNC, os.O_CREAT | os.O_APPEND, os.O_CREAT | os.O_EXCL]
)
WHICH = st.integers(0, 2)
MODES = st.sampled_from([0o700, 0o750, 0o777])
# Any later time is that of a write, which no two trees share.
LONG_AGO = 10**18
TIMES = st.sampled_from([0, 1_500_000_001, LONG_AGO])
LOCKERS = st.integers(0, 3)


def tree(folder):
    return {one.name: tree(one) if one.is_dir() else (one.stat().st_size, one.read_bytes()) for one in folder.iterdir()}


def described(path):
    """All that is kept of it, and of what is in it."""
    found = path.lstat()
    if stat.S_ISLNK(found.st_mode):
        return os.readlink(path)
    if stat.S_ISDIR(found.st_mode):
        return found.st_mode, {one.name: (one.is_symlink(), described(path / one.name)) for one in os.scandir(path)}
    return found.st_mode, min(found.st_mtime_ns, LONG_AGO + 1), found.st_size, path.read_bytes()


def outcome(call, *arguments):
    try:
        return call(*arguments)
    except OSError as error:
        return error.errno, error.strerror


class Folders(RuleBasedStateMachine):
    def __init__(self, plain, mounted, elsewhere, takes_turns):
        """Unless the mounts take turns, the second only sees the outcome."""
        super().__init__()
        name = uuid.uuid4().hex
        self.roots, self.elsewhere, self.open = (plain / name, mounted / name), elsewhere / name, []
        self.takes_turns, self.lockers = takes_turns, []

    @initialize()
    def begin(self):
        for root in self.roots:
            (root / "d").mkdir(parents=True)
            (root / "a").write_bytes(b"first" * 1000)
            (root / "d/a").write_bytes(b"second")

    def on_paths(self, call, *paths):
        expected, found = (outcome(call, *(root / path for path in paths)) for root in self.roots)
        assert found == expected

    def on_file(self, which, call):
        expected, found = (outcome(call, descriptor) for descriptor in self.open[which % len(self.open)])
        assert found == expected

    @rule(path=PATHS, data=DATA)
    def rewrite(self, path, data):
        self.on_paths(lambda path: path.write_bytes(data), path)

    @rule(path=PATHS)
    def read(self, path):
        self.on_paths(lambda path: (described(path), path.is_dir() or path.read_bytes()), path)

    @precondition(lambda self: self.takes_turns)
    @rule()
    def go_to_the_other_mount(self):
        self.close_all()
        self.roots, self.elsewhere = (self.roots[0], self.elsewhere), self.roots[1]

    @rule(path=PATHS, mode=MODES)
    def chmod(self, path, mode):
        self.on_paths(lambda path: path.chmod(mode), path)

    @rule(path=PATHS, time=TIMES)
    def utime(self, path, time):
        self.on_paths(lambda path: (os.utime(path, ns=(time, time)), path.stat().st_mtime_ns), path)

    @rule(path=PATHS, to=st.sampled_from(["a", "d", "d/a", "nothing"]))
    def symlink(self, path, to):
        self.on_paths(lambda path: path.symlink_to(to), path)

    @rule(old=PATHS, new=PATHS)
    def commit_by_link(self, old, new):
        """The old name goes, since the two are copies."""
        self.close_all()
        self.on_paths(lambda old, new: (os.link(old, new, follow_symlinks=False), old.unlink()), old, new)

    @precondition(lambda self: self.takes_turns)
    @rule(path=PATHS, first=DATA, second=DATA)
    def append_on_both_mounts(self, path, first, second):
        """Appends land in the order of their `close`."""

        def at_once(one, other):
            with open(other, "ab", buffering=0) as late, open(one, "ab", buffering=0) as early:
                late.write(second)
                early.write(first)

        def in_order(path):
            with open(path, "ab") as file:
                file.write(first + second)

        self.close_all()
        assert outcome(at_once, self.roots[1] / path, self.elsewhere / path) == outcome(in_order, self.roots[0] / path)

    def on_locker(self, which, call):
        """Two descriptors on each mount, and four on the plain folder, all of one file."""
        for mounted in [self.roots[1], self.elsewhere] * 2 if not self.lockers else ():
            self.lockers.append([os.open(root / "lock", os.O_RDWR | os.O_CREAT) for root in (self.roots[0], mounted)])
        expected, found = (outcome(call, descriptor) for descriptor in self.lockers[which])
        assert found == expected

    @rule(which=LOCKERS, how=st.sampled_from([fcntl.LOCK_SH, fcntl.LOCK_EX, fcntl.LOCK_UN]))
    def flock(self, which, how):
        self.on_locker(which, lambda descriptor: fcntl.flock(descriptor, how | fcntl.LOCK_NB))

    @rule(which=LOCKERS, how=st.sampled_from([fcntl.F_RDLCK, fcntl.F_WRLCK, fcntl.F_UNLCK]), start=WHICH, size=WHICH)
    def lock_range(self, which, how, start, size):
        span = struct.pack("hhqqi4x", how, os.SEEK_SET, start, size, 0)
        self.on_locker(which, lambda descriptor: fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, span))

    @rule(path=PATHS, call=st.sampled_from([os.mkdir, os.rmdir, os.unlink]))
    def change_name(self, path, call):
        self.on_paths(call, path)

    @rule(old=PATHS, new=PATHS)
    def rename(self, old, new):
        self.on_paths(os.rename, old, new)

    @rule(path=PATHS, size=OFFSETS)
    def truncate(self, path, size):
        self.on_paths(lambda path: os.truncate(path, size), path)

    @rule(path=PATHS, access=st.sampled_from([os.O_RDWR, os.O_WRONLY]), flags=FLAGS, data=DATA | st.just(b""))
    def open_and_write(self, path, access, flags, data):
        opened = [outcome(os.open, root / path, access | flags) for root in self.roots]
        if all(isinstance(one, int) for one in opened):
            self.open.append(opened)
            self.on_file(-1, lambda descriptor: os.write(descriptor, data))
        else:
            assert opened[1] == opened[0]

    @precondition(lambda self: self.open)
    @rule(which=WHICH, offset=OFFSETS, data=DATA)
    def pwrite(self, which, offset, data):
        self.on_file(which, lambda descriptor: os.pwrite(descriptor, data, offset))

    @precondition(lambda self: self.open)
    @rule(which=WHICH, offset=OFFSETS)
    def pread(self, which, offset):
        self.on_file(which, lambda descriptor: (os.pread(descriptor, 10_000, offset), os.fstat(descriptor).st_size))

    @precondition(lambda self: self.open)
    @rule(which=WHICH, size=OFFSETS)
    def ftruncate(self, which, size):
        self.on_file(which, lambda descriptor: os.ftruncate(descriptor, size))

    @precondition(lambda self: self.open)
    @rule(which=WHICH)
    def fsync(self, which):
        self.on_file(which, os.fsync)

    @precondition(lambda self: self.open)
    @rule(which=WHICH)
    def close(self, which):
        for descriptor in self.open.pop(which % len(self.open)):
            os.close(descriptor)

    def close_all(self):
        while self.open:
            self.close(0)

    def teardown(self):
        try:
            self.close_all()
        finally:
            for descriptor in sum(self.open + self.lockers, []):  # noqa: RUF017
                with suppress(OSError):
                    os.close(descriptor)
        if self.roots[0].exists():
            assert described(self.roots[1]) == described(self.elsewhere) == described(self.roots[0])
            shutil.rmtree(self.roots[1])


def check(plain, place, takes_turns):
    examples = int(os.environ.get("MOUNT_EXAMPLES", 12))
    options = settings(max_examples=examples, stateful_step_count=30, suppress_health_check=list(HealthCheck))
    run_state_machine_as_test(lambda: Folders(plain, place.here, place.there, takes_turns), settings=options)


def test_on_one_mount_that_caches_names(place, tmp_path):
    check(tmp_path, place, takes_turns=False)


def test_on_two_mounts(anywhere, tmp_path):
    check(tmp_path, anywhere, takes_turns=True)
