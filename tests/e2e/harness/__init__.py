"""What the end-to-end tests and the demo stand on: the cluster, a namespace in it, and an S3 origin."""
