"""Bare matrices, dense or sparse."""
