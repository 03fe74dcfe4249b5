"""Readers that turn the files of one site into a table."""
