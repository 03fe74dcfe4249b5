"""A table's target column, as text and as numbers."""

import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.table import Table

_LARGEST_TARGET = 1e60


def target_texts(table: Table) -> list[str]:
    rows = table.matrix.shape[0]
    if table.target is None and rows:
        raise InputError(
            f"{table.origin} has no target; name its column with {opt.target}, or pass y"
        )
    if len(table.target or []) != rows:
        raise InputError(
            f"{table.origin} has {rows:,} rows and {len(table.target or []):,} targets"
        )
    return table.target or []


def target_numbers(
    texts: list[str],
    origin: str,
    quote: bool = True,
    advice: str = f"for classes, give {opt.classify}",
) -> Array:
    """`quote` lets an error show the text at fault."""
    values = np.empty(len(texts))
    for row, text in enumerate(texts):
        try:
            values[row] = math.nan if "_" in text else float(text)
        except ValueError:
            values[row] = math.nan
        if not abs(values[row]) <= _LARGEST_TARGET:
            shown = f" {text!r}" if quote else ""
            raise InputError(
                f"{origin}, row {row + 1}: the target{shown} is not a number "
                f"below {_LARGEST_TARGET:g}; {advice}"
            )
    return values
