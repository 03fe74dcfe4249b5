"""PCA and truncated SVD: one protocol a file, and what they share."""
