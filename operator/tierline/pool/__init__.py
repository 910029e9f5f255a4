"""A burst-buffer pool as its clients see it."""
