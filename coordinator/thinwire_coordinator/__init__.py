"""Drives protocols across the servers. Internal: the public API is `thinwire`."""
