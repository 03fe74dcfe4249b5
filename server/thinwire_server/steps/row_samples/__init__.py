"""Steps of the PCA and SVD protocols in which real rows leave the site."""
