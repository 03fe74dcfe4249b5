"""Declared sums: each statistic is one function that gives a site's term, and what it may show."""
