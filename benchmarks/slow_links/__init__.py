"""thinwire over slow links, beside shipping the shards over the same links."""
