"""The flusher that runs beside each Memcached of a burst-buffer pool."""
