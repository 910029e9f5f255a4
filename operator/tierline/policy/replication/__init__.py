"""Dependency-aware replication: what is read together, how many copies each file gets, and where they go."""
