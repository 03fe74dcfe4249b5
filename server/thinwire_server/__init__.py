"""A site: holds shards and answers steps. Internal: the public API is `thinwire`."""
