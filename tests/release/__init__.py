"""Holds this tree to what the released commit promised; see docs/compatibility.md."""
