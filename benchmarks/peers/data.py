"""The objects that every system serves."""

import random
from functools import cache

KIB, MIB = 1024, 1024 * 1024
ROUNDS = 3
LARGE_SIZE, COLD_SIZE, SMALL_SIZE = 128 * MIB, 256 * MIB, 100 * KIB
LARGE = [f"large/{number}" for number in range(2)]
SMALL = [f"small/{number:05}" for number in range(5000)]
# Each round has its own, so that they are cold.
COLD_LARGE = [f"cold-large/{turn}" for turn in range(ROUNDS)]
COLD_SMALL = [[f"cold-small/{turn}/{number:03}" for number in range(400)] for turn in range(ROUNDS)]
WARM, COLD = [*LARGE, *SMALL], [*COLD_LARGE, *(key for keys in COLD_SMALL for key in keys)]


@cache
def _noise() -> memoryview:
    return memoryview(b"".join(random.Random(number).randbytes(MIB) for number in range(COLD_SIZE // MIB + 4)))


def content(key: str) -> memoryview:
    """Each object is another stretch of the same noise."""
    size = {"large": LARGE_SIZE, "cold-large": COLD_SIZE}.get(key.partition("/")[0], SMALL_SIZE)
    start = random.Random(key).randrange(len(_noise()) - size)
    return _noise()[start : start + size]
