"""PCA and SVD of a function of a sum, from a sample of its rows."""
