"""Masked sums: keys, the masks that they give, and the terms that the masks cover."""
