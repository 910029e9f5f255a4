"""What scratch tells Prometheus."""

from prometheus_client import Counter, Gauge

USED = Gauge("tierline_scratch_used_bytes", "Scratch objects and directories.", ["tier"])
LIMIT = Gauge("tierline_scratch_limit_bytes", "The most that scratch may take.", ["tier"])
REFUSALS = Counter("tierline_scratch_refusals", "Scratch writes refused for lack of room.")
SYNCS = Counter("tierline_scratch_syncs", "Exchanges with the master about scratch.")
