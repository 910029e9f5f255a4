"""The cache-slave: one node's tiers and its S3 endpoint."""
