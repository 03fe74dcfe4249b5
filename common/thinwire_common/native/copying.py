"""Calls copying.c."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.native import library


def copy(matrix: Array, rows: Array) -> None:
    """Into the start of each of `rows`, which are reals in row order. Too large is infinite."""
    (down, along), size = matrix.strides, matrix.itemsize
    suits = matrix.dtype in (np.float32, np.float64) and matrix.flags.aligned and along != size
    if not (suits and rows.dtype == np.float32 and library.is_loaded()):
        with np.errstate(over="ignore"):
            rows[:, : matrix.shape[1]] = matrix
        return
    assert len(rows) == len(matrix) and rows.shape[1] >= matrix.shape[1]
    source = library.address(matrix), size == 8, *matrix.shape, down // size, along // size
    library.call("copy_floats", *source, rows, rows.shape[1])
