"""The steps of column selection, CX, NMF and k-means."""

from thinwire_server.steps.selection import clusters, columns, separable, vectors, weights

__all__ = ["clusters", "columns", "separable", "vectors", "weights"]
