"""Subspace iteration on sketches, the default under `columns` and `sum`."""
