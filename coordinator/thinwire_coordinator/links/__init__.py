"""How requests reach a server, and are seen through faults."""
