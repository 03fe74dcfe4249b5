"""Frequency moments and higher-order correlations."""
