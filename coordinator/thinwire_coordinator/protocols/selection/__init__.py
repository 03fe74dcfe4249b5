"""Summaries made of real columns or rows, and k-means."""
