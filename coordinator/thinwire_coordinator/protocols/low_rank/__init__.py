"""PCA and truncated SVD: the protocols that `catalogue` lists, and what they have in common."""
