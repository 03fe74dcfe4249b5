"""Finds a column by the name that a user or a model gives it."""

from collections.abc import Sequence

from thinwire_data.labels.names import name_key


def index_of(name: str, names: Sequence[str]) -> int | None:
    """Case counts only where it tells two columns apart."""
    if name in names:
        return names.index(name)
    key = name_key(name)
    return next((index for index, own in enumerate(names) if name_key(own) == key), None)
