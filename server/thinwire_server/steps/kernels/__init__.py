"""The steps of SPSD sketches, kernel PCA and kernel ridge regression."""

from thinwire_server.steps.kernels import landmarks, mapped, square

__all__ = ["landmarks", "mapped", "square"]
