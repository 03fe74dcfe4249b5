"""Choosing a few columns or rows that stand for all."""
