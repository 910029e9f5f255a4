"""The prefetcher's metrics. The slaves count which prefetched bytes were used and which wasted."""

from prometheus_client import Counter, Gauge, Histogram

JOBS = Gauge("tierline_prefetcher_jobs", "Jobs being followed.")
PLAN_SECONDS = Histogram(
    "tierline_prefetcher_plan_seconds", "Time to make a prefetch plan.", buckets=(0.001, 0.01, 0.1, 0.5, 2)
)
DELAY_SECONDS = Counter("tierline_prefetcher_delay_seconds", "Time for which jobs were to be held back.")
COPIED_BYTES = Counter(
    "tierline_prefetcher_copied_bytes", "Bytes brought into a tier, by purpose and source.", ["purpose", "source"]
)
FETCH_PROBLEMS = Counter(
    "tierline_prefetcher_fetch_problems", "Fetches that found no room or failed.", ["purpose", "problem"]
)
ORIGIN_BANDWIDTH = Gauge(
    "tierline_prefetcher_origin_bytes_per_second", "The measured bandwidth of a Dataset's origin.", ["dataset"]
)
WARM_MISSING_BYTES = Gauge(
    "tierline_prefetcher_warm_missing_bytes", "Bytes that a Dataset's spec.warm names and the cache lacks.", ["dataset"]
)
