"""A zoned tier on a loop-mounted ext4. Mounting takes root, or sudo without a password."""

import os
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from tests.support.clients import read
from tests.support.jobs import Jobs, client_of, janitor
from tests.support.origin import folder_dataset
from tests.support.processes import eventually
from tests.support.stack import Stack
from tests.support.volumes import as_root, mounted
from tierline.slave.scratch.fiemap import extents

MIB = 2**20
DISK = 512 * MIB
TIERS = {"hdd": {"medium": "HDD", "capacity": DISK, "zoned": True, "volume": {"hostPath": "/mnt"}}}
# Scratch and output in 4 MiB objects.
CLASSES = {"map": (3, 0), "shuffle": (20, 1), "reduce": (2, 14)}


def spans(files):
    return [span for path in files for span in extents(path)]


def outermost(files):
    """The tier keeps a block after its reader is done, so it may be evicting another even now."""
    found = []
    for path in files:
        with suppress(FileNotFoundError):
            found.append(extents(path))
    return min(found)


def blocks(folder):
    return set((folder / "blocks").glob("?" * 32))


def run(slave, pod, job_class):
    """Writes the job's scratch and output, and reads the output, which brings it into the tier."""
    client, (spills, outputs) = client_of(slave, pod), CLASSES[job_class]
    for bucket, count in (("scratch", spills), ("lake", outputs)):
        for number in range(count):
            body = random.Random(f"{pod}{number}").randbytes(4096) * 1024
            client.put_object(Bucket=bucket, Key=f"{pod}/{number}", Body=body)
            assert read(client, bucket, f"{pod}/{number}") == body


def test_temporary_data_stays_outside_while_permanent_data_fills_the_inside(tmp_path):
    image = tmp_path / "disk.img"
    with image.open("wb") as file:
        file.truncate(DISK)
    as_root("mkfs.ext4", "-q", "-m", "0", "-b", "4096", image)
    stack = Stack(tmp_path, tiers=TIERS, datasets={"lake": folder_dataset(tmp_path / "lake", access="ReadWrite")})
    jobs, [slave] = Jobs(stack), stack.slaves
    disk, scratch = slave.folders["hdd"], slave.folders["hdd"] / "scratch"

    def finish(round, *classes):
        jobs.end(*(f"{name}-{round}" for name in classes))
        for name in classes:
            jobs.learned(name, round)
        eventually(lambda: not blocks(scratch))

    with mounted(disk, "-o", "loop", image), stack, janitor(disk, tmp_path / "janitor.log"):
        eventually(lambda: jobs.status().zoning == {"hdd": {"n1": ""}} and jobs.room("n1", "hdd").capacity)
        for name in CLASSES:
            jobs.start(f"{name}-1", name)
            run(slave, f"{name}-1", name)
        finish(1, *CLASSES)
        assert {one.name: one.use for one in jobs.status().classes} == {
            "map": "temporary",
            "shuffle": "temporary",
            "reduce": "permanent",
        }

        for round in range(2, 7):
            for name in CLASSES:
                jobs.start(f"{name}-{round}", name)
            with ThreadPoolExecutor(1 if round == 2 else 3) as threads:
                list(threads.map(lambda name, round=round: run(slave, f"{name}-{round}", name), CLASSES))
            by_place = sorted(blocks(scratch), key=extents)
            temporary = [path for path in by_place if b"/temporary" in path.read_bytes()[:64]]
            assert (len(temporary), len(by_place)) == (23, 25)
            permanent = blocks(disk) | (set(by_place) - set(temporary))
            assert extents(temporary[-1]) < outermost(permanent)
            finish(round, *CLASSES)
        # Permanent data has filled all that it may, and the outer third is still free of it.
        assert len(blocks(disk)) * 4 * MIB > 0.5 * DISK
        inner = outermost(blocks(disk))[0][0]
        assert inner > 0.3 * DISK

        # A directory larger than the opening makes the monitor expand it, outside too, and shrink it afterwards.
        jobs.start("sorter")
        directory = disk / "pods" / "sorter"
        directory.mkdir()
        ballast = len(os.listdir(disk / "ballast"))
        for number in range(4):
            eventually(lambda: os.statvfs(disk).f_bavail * 4096 >= 40 * MIB)
            with (directory / str(number)).open("wb") as file:
                file.write(bytes(20 * MIB))
                os.fsync(file.fileno())
        outside = sum(length for start, length in spans(directory.iterdir()) if start < inner)
        assert outside >= 0.85 * 80 * MIB  # ext4 keeps a few MiB of its own free, wherever they happen to lie
        assert len(os.listdir(disk / "ballast")) < ballast
        jobs.end("sorter")
        eventually(lambda: not directory.exists() and os.statvfs(disk).f_bavail * 4096 < 0.15 * DISK)

        before = blocks(disk)
        assert slave.stop() == 0
        slave.start()
        eventually(lambda: jobs.room("n1", "hdd").used > 0.9 * 4 * MIB * len(before))
        assert blocks(disk) <= before
    as_root("e2fsck", "-fn", image)


def test_without_fiemap_the_tier_says_so_and_works(tmp_path):
    stack = Stack(tmp_path, tiers=TIERS)
    [slave] = stack.slaves
    with mounted(slave.folders["hdd"], "-t", "tmpfs", "tmpfs"), stack:
        assert "FIEMAP" in eventually(lambda: Jobs(stack).status().zoning)["hdd"]["n1"]
        slave.s3.put_object(Bucket="scratch", Key="a", Body=b"unzoned")
        assert read(slave.s3, "scratch", "a") == b"unzoned"
        assert not (slave.folders["hdd"] / "ballast").exists()
