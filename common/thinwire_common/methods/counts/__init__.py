"""Functions of counts, and counts of tuples and of word pairs."""
