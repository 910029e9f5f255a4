"""A socket pair stands in for the device, and each request names a socket whose reply it waits for."""

import os
import socket
import threading
from contextlib import ExitStack, contextmanager, suppress
from queue import SimpleQueue

from tierline.mount.workers import Workers


@contextmanager
def working(most, timeout, count):
    """Yields what sends a request, the far ends of the sockets, and the queue of what each request got."""
    got = SimpleQueue()

    def serve(request):
        sock = pairs[number := request[0]][0]
        try:
            yield sock.fileno()
            got.put((number, sock.recv(10)))
        except TimeoutError:
            got.put((number, "timed out"))

    def run():
        with suppress(OSError):
            Workers(device.fileno(), most, timeout).run(serve)

    with ExitStack() as stack:
        kernel, device = map(stack.enter_context, socket.socketpair(type=socket.SOCK_SEQPACKET))
        pairs = [tuple(map(stack.enter_context, socket.socketpair())) for _ in range(count)]
        (monitor := threading.Thread(target=run, daemon=True)).start()
        yield lambda number: kernel.send(bytes([number])), [far for _, far in pairs], lambda: got.get(timeout=30)
        # Reading fails from now on, as after an unmount.
        unreadable = os.open(os.devnull, os.O_WRONLY)
        with device.dup():
            os.dup2(unreadable, device.fileno())
            kernel.send(b".")
            monitor.join(30)
            for thread in threading.enumerate():
                if thread.name == "mount":
                    thread.join(30)
        os.close(unreadable)
        assert not monitor.is_alive()


def test_more_requests_than_threads_wait_at_once_and_end_in_the_order_of_their_replies():
    with working(most=2, timeout=60, count=3) as (ask, far, outcome):
        for number in range(3):
            ask(number)
        for number in (2, 1, 0):
            far[number].send(b"reply")
            assert outcome() == (number, b"reply")


def test_a_request_whose_socket_stays_silent_times_out_and_the_next_on_it_does_not():
    with working(most=1, timeout=0.05, count=1) as (ask, far, outcome):
        ask(0)
        assert outcome() == (0, "timed out")
        far[0].send(b"reply")
        ask(0)
        assert outcome() == (0, b"reply")
