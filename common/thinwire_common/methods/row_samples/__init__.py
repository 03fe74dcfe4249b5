"""Real rows as a summary of a matrix: how they travel, and the space that they span."""
