"""Which columns a run or a model has no use for because they hold text."""

from collections.abc import Sequence

from thinwire_data.labels.names import name_key


def index_of(name: str, names: Sequence[str]) -> int | None:
    """Case counts only where it tells two columns apart."""
    if name in names:
        return names.index(name)
    key = name_key(name)
    return next((index for index, own in enumerate(names) if name_key(own) == key), None)


def unused_text(
    text: Sequence[str], wanted: Sequence[str] | None, encoded: Sequence[str], left_out: list[str]
) -> list[str]:
    """What to leave out for a model. One without names can only leave out what its fit did."""
    if wanted is None:
        return left_out
    used = [*wanted, *encoded]
    return left_out + [
        name for name in text if name not in left_out and index_of(name, used) is None
    ]
