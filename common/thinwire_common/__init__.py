"""What the coordinator and the servers share. Internal: the public API is `thinwire`."""

__version__ = "0.1.0"
