"""The Python client and the Dask helper."""
