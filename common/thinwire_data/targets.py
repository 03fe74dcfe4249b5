"""A table's target column as numbers."""

import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError

_LARGEST_TARGET = 1e60


def target_numbers(
    texts: list[str], origin: str, quote: bool = True, advice: str = "for classes, give --classify"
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
