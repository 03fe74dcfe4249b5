"""Notes, as Python's callers get them."""

import inspect
import warnings

from thinwire.python_terms import reworded


def warn(text: str) -> None:
    """Points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("thinwire", "sklearn")):
        frame, level = frame.f_back, level + 1
    warnings.warn(reworded(text), stacklevel=level)
