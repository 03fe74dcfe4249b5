"""The steps of SPSD sketches, kernel PCA and kernel ridge regression."""

from thinwire_server.steps.kernels import landmarks, mapped, pivoting, ridge, square

__all__ = ["landmarks", "mapped", "pivoting", "ridge", "square"]
