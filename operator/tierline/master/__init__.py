"""The cache-master: catalog, leases, eviction and replication."""
