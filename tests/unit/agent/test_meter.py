import socket

from tierline.agent.messages import Request, Response
from tierline.agent.meter import Meter
from tierline.blocking_http.bodies import Body
from tierline.blocking_http.connection import Wire
from tierline.store.errors import ServiceUnavailable


def test_only_what_was_read_of_an_object_went_past_the_cache_and_a_failed_report_is_made_up_for():
    meter, told = Meter(), []
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()) as near:
        with server.accept()[0] as far:
            far.sendall(b"begun")
        body = Body(Wire(near), 10**9)
        abandoned = meter.measure(Request(b"GET", "lake", "huge"), lambda _: Response(200, b"", 10**9, body))
        assert next(iter(abandoned.body)) == b"begun"
        abandoned.close()
    for status, key, query in [(206, "small", {}), (404, "gone", {}), (200, "", {}), (200, "k", {"tagging": ""})]:
        meter.measure(Request(b"GET", "lake", key, query), lambda _, status=status: Response(status, b"", 2, b"ab"))

    class Master:
        def call(self, method, report, timeout):
            told.append(report.use)
            if len(told) == 1:
                raise ServiceUnavailable("away")

        def wait(self, seconds):
            return bool(told)

    meter.report(Master(), "pod", stop=Master())
    assert [(use.requests, use.bypassed_bytes) for use in told] == [(5, 7), (5, 7)]
