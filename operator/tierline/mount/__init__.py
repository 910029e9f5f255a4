"""A Dataset as a folder: a FUSE server that is a client of the S3 endpoint. See docs/reference/mounts.md.

`run.serve` is the way in. Requests go `workers` -> `server` -> `names`, `moves`, `files` or `locks`. Those keep `nodes`
true through `versions`, `drafts` and `folder_times`, which reach the endpoint by `bucket` or `changes` -> `http`.
"""
