"""Where a shard's blocks of rows come from: memory, disk or Dask."""
