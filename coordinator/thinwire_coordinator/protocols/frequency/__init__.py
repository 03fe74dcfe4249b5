"""Sums of a function of counts that are spread over the servers."""
