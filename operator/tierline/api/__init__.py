"""The resource models: the one source of the CRDs and the API reference."""
