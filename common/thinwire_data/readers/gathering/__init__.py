"""From a location to its files, and from their frames to the rows of one shard."""
