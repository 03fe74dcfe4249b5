"""The steps of column selection, CX, NMF and k-means."""

from thinwire_server.steps.selection import clusters, columns, vectors

__all__ = ["clusters", "columns", "vectors"]
