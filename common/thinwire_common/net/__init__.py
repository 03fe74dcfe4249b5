"""gRPC channels, TLS and its authority, monitoring and logs."""
