"""The steps of PCA and SVD."""
