"""A site's data, with no gRPC and no protocol. Internal: the public API is `thinwire`."""
