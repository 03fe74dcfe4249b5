"""Saved models: their file, and what is done with one."""
