"""Algorithms that more than one party runs."""
