"""The block iteration that makes each component accurate, from sums over the sites alone."""
