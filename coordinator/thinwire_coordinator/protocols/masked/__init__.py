"""The coordinator's side of masked sums. Protocols reach it through `sums`."""
