"""Buckets as a mount sees them: files, folders, links and locks."""
