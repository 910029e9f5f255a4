"""Request metrics, kept as plain numbers: a prometheus-client counter would cost a tenth of a cache hit."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator, Sized
from itertools import accumulate

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

_BOUNDS = (0.0001, 0.0005, 0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0)


class _Series:
    __slots__ = ("buckets", "seconds", "statuses")

    def __init__(self) -> None:
        self.buckets = [0] * (len(_BOUNDS) + 1)
        self.seconds = 0.0
        self.statuses: defaultdict[int, int] = defaultdict(int)


class Metrics(Collector):
    def __init__(self, connections: Sized) -> None:
        self.sent = 0
        self.received = 0
        self.dropped = Counter({"limit": 0, "stalled": 0, "broken_reply": 0})
        self._connections = connections
        self._operations: defaultdict[str, _Series] = defaultdict(_Series)

    def count(self, operation: str, status: int, seconds: float) -> None:
        series = self._operations[operation]
        series.statuses[status] += 1
        series.buckets[bisect_left(_BOUNDS, seconds)] += 1
        series.seconds += seconds

    def collect(self) -> Iterator[Metric]:
        requests = CounterMetricFamily("tierline_s3_requests", "S3 requests answered.", labels=["operation", "status"])
        latency = HistogramMetricFamily(
            "tierline_s3_first_byte_seconds", "Time from a request's head to its reply's.", labels=["operation"]
        )
        for operation, series in self._operations.items():
            for status, count in series.statuses.items():
                requests.add_metric([operation, str(status)], count)
            buckets = zip([*map(str, _BOUNDS), "+Inf"], accumulate(series.buckets), strict=True)
            latency.add_metric([operation], list(buckets), series.seconds)
        dropped = CounterMetricFamily("tierline_s3_dropped_connections", "Connections cut off.", labels=["reason"])
        for reason, count in self.dropped.items():
            dropped.add_metric([reason], count)
        yield from (requests, latency, dropped)
        yield CounterMetricFamily("tierline_s3_sent_bytes", "Body bytes sent to clients.", self.sent)
        yield CounterMetricFamily("tierline_s3_received_bytes", "Body bytes received from clients.", self.received)
        yield GaugeMetricFamily("tierline_s3_connections", "Open client connections.", len(self._connections))
