"""The S3 wire protocol: HTTP, SigV4 and XML."""
