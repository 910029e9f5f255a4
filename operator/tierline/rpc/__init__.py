"""Signed calls between daemons, over TLS."""
