"""Linear algebra, sketches, shared randomness and exact integers."""
