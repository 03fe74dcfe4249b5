"""SPSD sketches, polynomial random features, kernel PCA and kernel ridge regression."""
