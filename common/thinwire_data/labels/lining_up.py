"""Finds where the columns of new data stand among those of a model."""

from collections.abc import Callable

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.labels.matching import most_repeated, positions_in
from thinwire_data.labels.names import column_keys, listed
from thinwire_data.labels.spelling import respelled, trim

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
    advice: str = f"give {opt.match('union')} to count them as zero",
) -> Array:
    """The position in `wanted` of each of `own`, or -1. A log may lack columns."""
    if isinstance(own, int) or isinstance(wanted, int):
        return _by_position(origin, own, wanted, note, is_log)
    if (repeated := most_repeated(own)) is not None:
        raise InputError(f"{origin} has two columns named {repeated!r}")
    keys, wanted_keys = column_keys({0: own, 1: wanted}, is_log).values()
    keys = _with_released_spellings(keys, wanted_keys, own, wanted)
    (positions,), present = positions_in(wanted_keys, [keys]), set(keys)
    lacking = listed(name for name, k in zip(wanted, wanted_keys, strict=True) if k not in present)
    if present.isdisjoint(wanted_keys):
        raise InputError(
            f"{origin} has none of the model's columns: it has {listed(own) or 'none'}, "
            f"and the model has {lacking}"
        )
    if lacking and not (is_log or lacking_is_zero):
        raise InputError(f"{origin} lacks the model's columns {lacking}; {advice}")
    if extra := listed(own[i] for i in np.flatnonzero(positions < 0)):
        note(f"{origin}: left out {extra}, which the model does not know")
    return positions


def _with_released_spellings(
    keys: list[str], wanted_keys: list[str], own: list[str], wanted: list[str]
) -> list[str]:
    """A column that is not found may be known to the model as the release spelled it."""
    present, known = set(keys), set(wanted_keys)
    pairs = zip(wanted, wanted_keys, strict=True)
    lacking = {respelled(name): key for name, key in pairs if key not in present}
    if not lacking:
        return keys
    pairs = zip(own, keys, strict=True)
    return [key if key in known else lacking.pop(trim(name), key) for name, key in pairs]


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
