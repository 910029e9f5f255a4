import pytest

from tierline.messages.master import BLOCK_SIZE
from tierline.slave.read.spare_buffers import SpareBuffers


def used(spares):
    buffer = spares.take(BLOCK_SIZE)
    buffer[:4] = b"used"
    spares.give_back(buffer)
    return buffer


def test_a_buffer_is_used_again_until_it_is_trimmed():
    spares = SpareBuffers()
    used(spares)
    assert spares.take(BLOCK_SIZE - 1)[:4] == bytes(4)
    assert spares.take(BLOCK_SIZE)[:4] == b"used"
    used(spares)
    spares.trim(BLOCK_SIZE - 1)
    assert spares.take(BLOCK_SIZE)[:4] == bytes(4)


@pytest.mark.parametrize("hold", [lambda buffer: buffer, lambda buffer: memoryview(buffer)[:4]])
def test_one_that_anybody_still_has_is_not(hold):
    spares = SpareBuffers()
    held = hold(used(spares))
    spares.take(BLOCK_SIZE)[:4] = b"next"
    assert held[:4] == b"used"


def test_nor_is_one_that_a_memory_tier_has_had():
    spares = SpareBuffers()
    used(spares).frozen = True
    assert spares.take(BLOCK_SIZE)[:4] == bytes(4)
