"""Holds this tree to what each release promised; see docs/contributing/checks.md."""
