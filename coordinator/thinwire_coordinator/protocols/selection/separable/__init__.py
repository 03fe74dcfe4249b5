"""How separable NMF chooses its columns."""
