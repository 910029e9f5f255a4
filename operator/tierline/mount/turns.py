"""Lets one thread at a time change a key. A rename can so hold everything below two folders still."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from tierline.mount.nodes import Folder, Node

# Keys. One that ends with a slash stands for all that begin with it.
Keys = Sequence[str]


@dataclass(eq=False)
class _Turn:
    thread: int
    keys: Keys
    begun: bool = False


class Turns:
    def __init__(self, on_wait: Callable[[], None] = lambda: None) -> None:
        self._on_wait, self._changed = on_wait, threading.Condition()
        self._queue: list[_Turn] = []

    @contextmanager
    def taking(self, keys: Callable[[], Keys]) -> Iterator[None]:
        """In the order of arrival. `keys` is asked again after a wait, which a rename may have caused.

        Within a turn a thread may take one for keys that it has, or for a folder that they are in.
        """
        turn = _Turn(threading.get_ident(), ())
        try:
            with self._changed:
                self._queue.append(turn)
                turn.keys = keys()
                while self._blocked(turn):
                    self._on_wait()
                    self._changed.wait()
                    if (now := keys()) != turn.keys:
                        turn.keys = now
                        self._changed.notify_all()
                turn.begun = True
            yield
        finally:
            with self._changed:
                self._queue.remove(turn)
                self._changed.notify_all()

    def of(self, node: Node) -> AbstractContextManager[None]:
        """For a folder, that is its marker and not what is in it."""
        return self.taking(lambda: [node.prefix + "."] if isinstance(node, Folder) else [node.key])

    def outwait(self, key: str) -> bool:
        """Whether another thread was changing that key, or the folder of that name. It has finished by now."""
        with self._changed:
            me, keys = threading.get_ident(), [key, key + "/."]
            if not any(turn.begun and turn.thread != me and _meet(turn.keys, keys) for turn in self._queue):
                return False
        with self.taking(lambda: keys):
            return True

    def _blocked(self, turn: _Turn) -> bool:
        # One who is in a turn must not queue behind those who wait for it.
        ahead = not any(other.begun and other.thread == turn.thread for other in self._queue)
        for other in self._queue:
            ahead = ahead and other is not turn
            if other.thread != turn.thread and (ahead or other.begun) and _meet(other.keys, turn.keys):
                return True
        return False


def covers(name: str, key: str) -> bool:
    return key.startswith(name) if name.endswith("/") else key == name


def _meet(these: Keys, those: Keys) -> bool:
    return any(covers(one, other) or covers(other, one) for one in these for other in those)
