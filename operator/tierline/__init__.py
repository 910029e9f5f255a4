"""A tiered cache and burst buffer for Kubernetes."""
