"""Whether one key's history keeps the promises of docs/design/guarantees.md.

Writes and their conditions are linearizable. A write with a 5xx or no reply takes effect once, at any later time, or
never; one with a 4xx has no effect. A read follows every write that was acknowledged before it began, but may lag
behind any other, and behind one made at the origin itself, for `maxStaleness`.
"""

from collections import defaultdict
from typing import NamedTuple

from tests.support.history.operations import CACHED_READS, DIRECT, READS, WRITES, Op


def holds(op, value):
    """Whether `op` can have had its outcome, or its effect if that is unknown, while the key held `value`."""
    if op.kind in READS:
        return value == op.value
    if op.kind == "create":
        return (value is None) != (op.outcome == "refused")
    if op.kind == "cas":
        return value is None if op.code == "NoSuchKey" else (value == op.expect) != (op.outcome == "refused")
    return True


def precedes(one, other):
    """Whether `one` must take effect before `other`."""
    lag = other.staleness if (one.observes or one.via == DIRECT) and other.kind in CACHED_READS else 0
    return one.outcome != "unknown" and one.end + lag < other.start


def effective(ops):
    """Those that have had an effect, may have had one, or have seen something."""
    return [op for op in ops if op.outcome in ("ok", "refused") or (op.outcome == "unknown" and op.kind in WRITES)]


def is_legal(ops):
    """Whether some order of one key's operations explains them all."""
    return _Search(effective(ops)).succeeds()


class _Step(NamedTuple):
    op: Op
    bit: int
    after: int  # the bits of the required steps that come first


class _Search:
    """Wing and Gong's search, with a memo. A state is the required steps taken, the value, and the optional ones."""

    def __init__(self, ops):
        seen = {op.witnessed for op in ops} - {None}
        required = [op for op in ops if op.outcome != "unknown" or op.value in seen]
        optional = [op for op in ops if op.outcome == "unknown" and op.value not in seen]
        required.sort(key=lambda op: -op.end)  # so that the earliest is tried first

        def steps(group):
            masks = (sum(1 << at for at, one in enumerate(required) if precedes(one, op)) for op in group)
            return [_Step(op, 1 << at, mask) for at, (op, mask) in enumerate(zip(group, masks, strict=True))]

        self._required, self._optional = steps(required), steps(sorted(optional, key=lambda op: op.start))
        self._expected = {op.expect for op in ops}
        self._witnesses = defaultdict(int)
        for step in self._required:
            if step.op.witnessed:
                self._witnesses[step.op.witnessed] |= step.bit

    def succeeds(self):
        stack, visited = [(0, None, 0, self._required)], defaultdict(list)
        while stack:
            done, value, used, left = stack.pop()
            done, left, ready = self._observe(done, value, left)
            if not left:
                return True
            if any(not earlier & ~used for earlier in visited[done, value]):
                continue
            visited[done, value].append(used)
            owed = self._witnesses[value] & ~done  # a value that is overwritten never returns
            if not owed:
                blocked = [step.op for step in ready if not holds(step.op, value)]
                for step in self._unblocking(blocked, done, value, used):
                    stack.append((done, step.op.value, used | step.bit, left))
            for step in ready:
                if not step.op.observes and holds(step.op, value) and not owed & ~step.bit:
                    stack.append((done | step.bit, step.op.value, used, left))
        return False

    @staticmethod
    def _observe(done, value, left):
        """An observation changes nothing, so it is never wrong to take it at once."""
        while True:
            left = [step for step in left if not done & step.bit]
            ready = [step for step in left if not step.after & ~done]
            if not (taken := sum(step.bit for step in ready if step.op.observes and holds(step.op, value))):
                return done, left, ready
            done |= taken

    def _unblocking(self, blocked, done, value, used):
        """The optional writes worth taking now. Those of a kind are alike, unless a condition names their value."""
        tried = set()
        for step in self._optional if blocked else ():
            op = step.op
            sort = op.kind, op.value if op.value in self._expected else None
            if sort in tried or used & step.bit or step.after & ~done or not holds(op, value):
                continue
            tried.add(sort)
            if op.value in self._expected or any(holds(one, op.value) for one in blocked):
                yield step
