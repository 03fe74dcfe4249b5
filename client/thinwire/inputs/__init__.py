"""The data that a caller hands over."""
