"""Each slave reaches the master through a link of its own, which stands for its node's view of the Service."""

import json
from contextlib import ExitStack

import pytest
from botocore.exceptions import ClientError

from tests.integration.slave.helpers import frozen, status, wait_for_leases
from tests.support.clients import NO_RETRIES, read
from tests.support.link import Link
from tests.support.origin import folder_dataset
from tests.support.processes import eventually, free_port
from tests.support.stack import Role, Stack
from tierline.master.election import PAGE
from tierline.messages.master import STATUS, StatusQuery


def port(role):
    return int(role.address.rpartition(":")[2])


def configure_apart(stack, role, folder=None, **fields):
    """Give the role a configuration of its own. Its learned state lies beside that file."""
    path = (folder or stack.folder) / f"{role.node}.json"
    path.write_text(json.dumps(json.loads(stack.config_file.read_text()) | fields))
    role.command[role.command.index("--config") + 1] = str(path)


class World:
    def __init__(self, folder, exits):
        (folder / "origin").mkdir()
        dataset = folder_dataset(folder / "origin", access="ReadWrite", maxStaleness="1h")
        self.stack = stack = Stack(folder / "stack", slaves=2, datasets={"data": dataset})
        self.old, self.new = stack.master, Role(stack, "master", "heir")
        self.learned_state = stack.folder / "learned"
        self.services = {slave: exits.enter_context(Link(port(self.old))) for slave in stack.slaves}
        for slave, link in self.services.items():
            configure_apart(stack, slave, master=f"127.0.0.1:{link.port}")
        self._writes = 0

    def route(self, slave, master):
        """As with a Service, only new connections go there."""
        self.services[slave]._target = port(master)

    def write_and_check(self, writer):
        self._writes += 1
        data = b"x" * self._writes
        writer.client(**NO_RETRIES).put_object(Bucket="data", Key="key", Body=data)
        for slave in self.stack.slaves:
            assert not slave.running or read(slave.s3, "data", "key") == data


@pytest.fixture
def world(tmp_path):
    with ExitStack() as exits:
        world = World(tmp_path, exits)
        exits.enter_context(world.stack)
        wait_for_leases(world.stack)
        world.write_and_check(world.stack.slaves[0])
        yield world


def leased(slave):
    return slave.metric("tierline_slave_lease_held")


def nodes(master):
    return [slave.node for slave in master.call(STATUS, StatusQuery()).slaves]


def write_until(world, condition):
    def step():
        for slave in world.stack.slaves:
            world.write_and_check(slave)
        return condition()

    eventually(step, retry=())


def test_slaves_leave_a_replaced_master_that_still_runs_and_miss_no_write(world):
    first, second = world.stack.slaves
    world.route(first, world.new), world.route(second, world.new)
    first.stop(), first.start()

    write_until(world, lambda: nodes(world.new) == ["n1", "n2"] and not nodes(world.old))
    wait_for_leases(world.stack)
    world.write_and_check(second)


def test_no_write_is_missed_while_the_slaves_stay_split_between_two_masters(world):
    first, second = world.stack.slaves
    world.route(first, world.new)

    write_until(world, lambda: "n1" in nodes(world.new) and "n2" in nodes(world.old) and "n1" not in nodes(world.old))
    write_until(world, lambda: leased(first) != leased(second))


def test_a_master_that_is_cut_off_with_its_slave_stops_granting_leases_and_writes(tmp_path):
    with ExitStack() as exits:
        world = World(tmp_path, exits)
        stack = world.stack
        near, far = stack.slaves
        # The new master and its slave never reach the far slave, nor the far slave the near one.
        nowhere = f"127.0.0.1:{free_port()}"
        configure_apart(stack, world.new, peers=[near.address, nowhere])
        # The old master cannot reach the learned state either.
        (tmp_path / "learned").touch()
        configure_apart(stack, world.old, tmp_path)
        for slave in stack.slaves:
            configure_apart(
                stack, slave, peers=[slave.address, nowhere], master=f"127.0.0.1:{world.services[slave].port}"
            )
        exits.enter_context(stack)
        wait_for_leases(stack)
        world.write_and_check(near)

        world.route(near, world.new)
        eventually(lambda: "n1" in nodes(world.new))
        near.s3.put_object(Bucket="data", Key="key", Body=b"new")

        assert read(far.s3, "data", "key") == b"new"
        assert not leased(far)
        with pytest.raises(ClientError, match="not in charge"):
            far.client(**NO_RETRIES).put_object(Bucket="data", Key="key", Body=b"from the far side")


def test_leases_outlast_a_dead_slave_or_a_lost_learned_state_but_not_both(world):
    first, second = world.stack.slaves
    second.kill()
    world.write_and_check(first)
    eventually(lambda: [slave.node for slave in status(world.stack).slaves] == ["n1"] and leased(first))

    (world.learned_state / PAGE).unlink()
    (world.learned_state / PAGE).mkdir()
    eventually(lambda: not leased(first))

    second.start()
    wait_for_leases(world.stack)
    world.write_and_check(first)


def test_a_write_goes_past_a_frozen_master(world):
    with frozen(world.old):
        for slave in world.stack.slaves:
            world.write_and_check(slave)
    wait_for_leases(world.stack)
    world.write_and_check(world.stack.slaves[0])
