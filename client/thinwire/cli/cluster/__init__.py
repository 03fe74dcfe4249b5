"""The commands that start, secure and inspect a standing cluster."""
