"""The slave, the plugin and the agent end in the middle of reads and writes on two mounts."""

import errno
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.integration.mount.test_semantics import fails
from tests.support import mount_load
from tests.support.clients import metric
from tests.support.kubelet import Plugin
from tests.support.mount import is_mounted, tear_down
from tests.support.mount_load import content, progress, said
from tests.support.processes import eventually, free_port
from tierline.mount import device

BEFORE_LINUX_6_9 = """
import os
os.uname = lambda real=os.uname(): os.uname_result((*real[:2], "6.8.0-45-generic", *real[3:]))
from tierline.cli.main import main
main()
"""
HOLDER = """
import os, sys
file = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT)
os.write(file, b"staged")
print(flush=True)
input()
try:
    os.close(file)
    print("closed")
except OSError as error:
    print(error.errno)
"""


@contextmanager
def under_load(stack, pod):
    """Yields the job. Afterwards the origin must hold every file whose `close` succeeded."""
    with pod.start_agent().job(mount_load.__file__, READ=str(pod.mounts[0]), WRITE=str(pod.mounts[1])) as job:
        eventually(progress(job.output))
        yield job
    assert not said(job.output(), "wrong")
    closed = said(job.output(), "closed")
    assert closed
    for name in closed:
        assert (stack.folder / "out" / name).read_bytes() == content(name)


def holding(path):
    """A process with unpublished bytes. Given a line, it closes the file and prints how that went."""
    holder = subprocess.Popen([sys.executable, "-c", HOLDER, path], stdin=-1, stdout=-1, text=True)
    holder.stdout.readline()
    return holder


def layers(pod):
    return [len(device.mounts_at(mount)) for mount in pod.mounts]


def test_open_files_outlive_the_slave_and_the_plugin_and_the_mounts_outlive_the_agent(stack, plugin, new_pod):
    [slave] = stack.slaves
    with new_pod() as pod, under_load(stack, pod) as job:
        for end in (slave.stop, slave.kill):
            end()
            slave.start()
            eventually(progress(job.output))
        for end in (plugin.stop, plugin.kill):
            end()
            eventually(progress(job.output))
            plugin.start()
            # As a kubelet that has restarted does.
            plugin.publish(pod.mounts[0])
            eventually(lambda: plugin.holds() == 2)
        eventually(progress(job.output))
        assert said(job.output(), "error") == []

        # Only the descriptors that the agent gave to the new plugin keep the mounts alive now.
        for _ in range(2):
            pod.agent.kill()
            pod.start_agent()
            eventually(progress(job.output))
        assert layers(pod) == [1, 1]
        stale, lost = f"read [Errno {errno.ESTALE}]", f"write [Errno {errno.EIO}]"
        # The reader's file is always open, so each kill must have failed it.
        errors = said(job.output(), "error")
        assert sum(error.startswith(stale) for error in errors) >= 2
        assert [error for error in errors if not error.startswith((stale, lost))] == []

        plugin.kill()
        pod.agent.kill()
        with fails(errno.ENOTCONN):
            os.listdir(pod.mounts[1])
        plugin.start()
        pod.start_agent()
        eventually(progress(job.output))
        assert layers(pod) == [2, 2]


def test_with_no_agent_calls_fail_in_time_and_a_late_agent_gets_new_mounts(stack, kubelets, new_pod):
    address = f"127.0.0.1:{free_port()}"
    with Plugin(kubelets(), "--abort-after=1s", f"--metrics={address}") as plugin, new_pod(plugin=plugin) as pod:
        # The first agent is late too, as when its image is slow to come.
        with pytest.raises(OSError, match=r"not connected|connection abort|refused"):
            os.listdir(pod.mounts[0])
        assert 1 <= metric(address, "tierline_csi_aborts_total") <= metric(address, "tierline_csi_volumes") == 2
        with under_load(stack, pod) as job, holding(pod.mounts[1] / "lost") as holder:
            pod.agent.kill()
            job.child.kill()
            assert int(holder.communicate("\n", timeout=120)[0]) in (errno.ENOTCONN, errno.ECONNABORTED)
            assert job.child.wait(120) == -signal.SIGKILL
            # The bare folder would take this write.
            with fails(errno.ENOTCONN):
                (pod.mounts[1] / "lost").write_bytes(b"lost")
            assert "large" in os.listdir(pod.start_agent().mounts[0])
    assert not (stack.folder / "out/lost").exists()


def test_a_pod_that_ends_has_its_close_answered_and_leaves_nothing_on_the_node(stack, plugin, new_pod):
    with new_pod() as pod, holding(pod.start_agent().mounts[1] / "last") as holder:
        before = plugin.holds()
        pod.agent.child.terminate()
        with pytest.raises(subprocess.TimeoutExpired):
            pod.agent.child.wait(0.5)
        assert holder.communicate("\n", timeout=120)[0] == "closed\n"
        assert (pod.agent.child.wait(60), (stack.folder / "out/last").read_bytes()) == (0, b"staged")

        top = os.open(pod.mounts[0], os.O_PATH)
        with subprocess.Popen(["cat", f"/proc/self/fd/{top}/large"], pass_fds=[top]) as waiting:
            os.close(top)
            for mount in pod.mounts * 2:
                plugin.unpublish(mount)
                assert not is_mounted(mount)
                assert not mount.exists()
            assert waiting.wait(120)
        eventually(lambda: plugin.holds() <= before - 2)


def test_an_agent_whose_mount_is_aborted_ends_and_the_next_gets_a_new_one(new_pod, tmp_path):
    with new_pod("s3://data") as pod:
        [mount] = pod.start_agent().mounts
        assert "large" in os.listdir(mount)
        # Through another name, so that the plugin's own stays mounted.
        subprocess.run(["mount", "--bind", mount, tmp_path], check=True)
        tear_down(tmp_path)
        pod.agent.child.wait(60)
        assert "has been aborted" in pod.agent.output()
        assert "large" in os.listdir(pod.start_agent().mounts[0])


def test_where_the_kernel_cannot_resend_a_new_agent_gets_a_new_mount(stack, kubelets, new_pod):
    program = [sys.executable, "-c", BEFORE_LINUX_6_9]
    with (
        Plugin(kubelets(), "--abort-after=5m", program=program) as plugin,
        new_pod(plugin=plugin) as pod,
        under_load(stack, pod) as job,
    ):
        assert layers(pod) == [1, 1]
        pod.agent.kill()
        pod.start_agent()
        eventually(progress(job.output))
        assert layers(pod) == [2, 2]
