"""Counts the bytes that readers got, by source."""

from collections import Counter, defaultdict

from tierline.bounded_map import BoundedMap
from tierline.master.job_ledger import JobLedger
from tierline.master.pods import PodTable
from tierline.messages.master import Prefetched, Read, Report, Traffic

_MAX_PODS = 20_000


class TrafficTotals:
    def __init__(self, pods: PodTable) -> None:
        self.total = Traffic()
        self.datasets: defaultdict[str, Traffic] = defaultdict(Traffic)
        self.nodes: defaultdict[str, Traffic] = defaultdict(Traffic)
        self.pods: BoundedMap[str, Traffic] = BoundedMap(_MAX_PODS)
        self.jobs = JobLedger(pods)
        self.origin_bytes: Counter[str] = Counter()
        self.prefetched = Prefetched()

    def add_report(self, report: Report) -> None:
        self.origin_bytes.update(report.origin_bytes)
        self.prefetched.fetched += report.prefetched.fetched
        self.prefetched.used += report.prefetched.used
        self.prefetched.wasted += report.prefetched.wasted
        for pod, use in report.origin_use.items():
            self.jobs.of_pod(pod).origin.add(use)

    def add_read(self, node: str, read: Read) -> None:
        if read.pod not in self.pods:
            self.pods.put(read.pod, Traffic())
        self.pods.move_to_end(read.pod)
        by_pod, by_job = self.pods[read.pod], self.jobs.of_pod(read.pod)
        for traffic in (self.total, self.datasets[read.version.bucket], self.nodes[node], by_pod, by_job.traffic):
            if read.source == "local":
                traffic.local[read.tier] = traffic.local.get(read.tier, 0) + read.size
            else:
                setattr(traffic, read.source, getattr(traffic, read.source) + read.size)
