"""The plugin's metrics."""

from prometheus_client import Counter, Gauge

VOLUMES = Gauge("tierline_csi_volumes", "Mounts on this node.")
ABORTS = Counter("tierline_csi_aborts", "Mounts whose calls were failed, since no agent came to serve them.")
