"""Data that becomes a matrix by counting: plain text, and logs of records."""
