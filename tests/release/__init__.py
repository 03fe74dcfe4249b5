"""Holds this tree to what each release promised; see docs/reference/compatibility.md."""
