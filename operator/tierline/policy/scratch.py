"""How much of a tier scratch holds back from cached input."""

from tierline.api.tier import ScratchShares


def scratch_limit(capacity: int, shares: ScratchShares) -> int:
    return min(capacity, int(capacity * (shares.reserved + shares.pool)))


def space_to_hold(capacity: int, shares: ScratchShares, held: int, needed: int) -> int:
    """Grow at once, but give back only under the guard value, so that input is not evicted and fetched by turns.

    With no scratch at all, even the reserve is lent to input.
    """
    if not needed:
        return 0
    if needed > held or needed < shares.guard * held:
        held = needed
    return min(capacity, max(held, int(capacity * shares.reserved)))
