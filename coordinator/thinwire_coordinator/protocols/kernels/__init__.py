"""SPSD sketches, kernel PCA and kernel ridge regression."""
