"""Calls powers.c."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.native import library


def power_sums(rows: Array, power: int) -> Array | None:
    """Each row's sum of squares, cubes or fourth powers; None if an entry is negative."""
    if power not in (2, 3, 4) or rows.shape[1] % 16:
        raise ValueError(f"no native code for the power {power} of rows of {rows.shape[1]}")
    is_whole = rows.dtype == np.int64
    rows, sums = library.packed(rows, np.int64 if is_whole else np.float64), np.empty(len(rows))
    return None if library.call("power_sums", rows, is_whole, *rows.shape, power, sums) else sums
