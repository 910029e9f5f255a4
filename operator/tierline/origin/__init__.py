"""The slow storage behind a Dataset: S3 or a file system."""
