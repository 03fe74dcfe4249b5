"""Summaries made of real columns or rows, NMF and k-means."""
