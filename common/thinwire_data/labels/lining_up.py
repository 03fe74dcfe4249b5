"""Finds where the columns of new data stand among those of a model."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_data.labels.names import header_keys, listed

# Their names; or, if they have none, their number.
Columns = list[str] | int


def line_up(
    origin: str,
    own: Columns,
    wanted: Columns,
    note: Callable[[str], None],
    *,
    is_log: bool = False,
    lacking_is_zero: bool = False,
    advice: str = "give --match union to count them as zero",
) -> Array:
    """The position in `wanted` of each of `own`, or -1. A log may lack columns."""
    if isinstance(own, int) or isinstance(wanted, int):
        return _by_position(origin, own, wanted, note, is_log)
    if len(set(own)) < len(own):
        raise InputError(f"{origin} has two columns named {Counter(own).most_common(1)[0][0]!r}")
    labels = {0: own, 1: wanted}
    keys, wanted_keys = (labels if is_log else header_keys(labels)).values()
    index, present = {key: position for position, key in enumerate(wanted_keys)}, set(keys)
    lacking = listed(name for name, k in zip(wanted, wanted_keys, strict=True) if k not in present)
    if present.isdisjoint(index):
        raise InputError(
            f"{origin} has none of the model's columns: it has {listed(own) or 'none'}, "
            f"and the model has {lacking}"
        )
    if lacking and not (is_log or lacking_is_zero):
        raise InputError(f"{origin} lacks the model's columns {lacking}; {advice}")
    if extra := listed(name for name, key in zip(own, keys, strict=True) if key not in index):
        note(f"{origin}: left out {extra}, which the model does not know")
    return np.array([index.get(key, -1) for key in keys], np.int64)


def _by_position(
    origin: str, own: Columns, wanted: Columns, note: Callable[[str], None], is_log: bool
) -> Array:
    if is_log and isinstance(own, list):
        raise InputError(
            f"{origin} is a log, whose columns have no order, and the model has no column names"
        )
    have, need = (side if isinstance(side, int) else len(side) for side in (own, wanted))
    if have != need:
        raise InputError(
            f"{origin} has {have:,} columns and the model {need:,}, "
            "and there are no names on both sides to match them by"
        )
    if isinstance(own, list) or isinstance(wanted, list):
        bare = "the model" if isinstance(wanted, int) else "the data"
        note(f"{origin}: columns are taken by position, because {bare} has no names for them")
    return np.arange(need)
