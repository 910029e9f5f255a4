import asyncio
import time

import pytest

from tierline.master import leases
from tierline.master.leases import Leases
from tierline.messages.master import Renew
from tierline.store.errors import ServiceUnavailable

SECONDS = 0.3
ONE, TWO = Renew("n1", "boot-1", "one"), Renew("n2", "boot-2", "two")


@pytest.fixture(autouse=True)
def _short_leases(monkeypatch):
    monkeypatch.setattr(leases, "LEASE_SECONDS", SECONDS)


async def unreachable(address):
    raise ServiceUnavailable(address)


async def test_a_slave_that_confirms_keeps_its_term(monkeypatch):
    monkeypatch.setattr(leases, "LEASE_SECONDS", 1000)
    table, told = Leases(alone=True), []

    async def tell(address):
        told.append(address)

    terms = [table.renew(ONE), table.renew(TWO)]
    await table.invalidate(tell, caller=TWO.boot)
    assert told == ["one"]
    assert [table.renew(ONE), table.renew(TWO)] == terms


async def test_a_write_outlasts_every_lease_of_the_old_term_though_the_slave_goes_on_renewing():
    table = Leases(alone=True)
    trusted_until, term = time.monotonic() + SECONDS, table.renew(ONE)

    async def hang(_):
        await asyncio.Event().wait()

    write = asyncio.create_task(table.invalidate(hang, caller=""))
    while not write.done():
        sent = time.monotonic()
        if table.renew(ONE) == term:
            trusted_until = sent + SECONDS
        await asyncio.wait([write], timeout=0.02)
    assert time.monotonic() >= trusted_until
    assert table.renew(ONE) != term


async def test_a_lapsed_slave_loses_its_term_only_if_it_missed_a_write():
    table = Leases(alone=True)
    term = table.renew(ONE)
    await asyncio.sleep(SECONDS * 1.1)
    assert table.renew(ONE) == term
    await asyncio.sleep(SECONDS * 1.1)
    await table.invalidate(unreachable, caller="")
    assert table.renew(ONE) != term


async def test_a_slave_that_leaves_frees_a_waiting_write(monkeypatch):
    monkeypatch.setattr(leases, "LEASE_SECONDS", 1000)
    table = Leases(alone=True)
    table.renew(ONE)
    write = asyncio.create_task(table.invalidate(unreachable, caller=""))
    await asyncio.wait([write], timeout=0.15)
    assert not write.done()
    table.release(ONE.boot)
    await asyncio.wait_for(write, 60)


async def test_a_new_master_waits_out_the_leases_of_the_last():
    started = time.monotonic()
    await Leases(alone=False).invalidate(unreachable, caller="")
    assert time.monotonic() - started >= SECONDS
