"""A Dataset as a folder: a FUSE server that is a client of the S3 endpoint. See docs/reference/mounts.md.

`run.serve` is the way in. Requests go `workers` -> `server` -> `names` or `files` -> `bucket` or `changes` -> `http`.
"""
