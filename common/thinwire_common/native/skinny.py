"""Products of a few long rows with many. Calls skinny.c where that is quicker than BLAS."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.native import library

# On shorter rows, a call costs more than it saves.
_LEAST_LENGTH = 1024
# With more rows than this in both factors, BLAS's repacking pays, and it can use more cores.
_MOST_ROWS = 64


def suits(rows: Array, others: int) -> bool:
    """Whether native code takes a product of `rows` with so many others."""
    return (
        rows.dtype == np.float32
        and rows.shape[1] >= _LEAST_LENGTH
        and 0 < min(len(rows), others) <= _MOST_ROWS
        and rows.strides[1] == rows.itemsize
        and rows.flags.aligned
        and library.is_loaded()
    )


def inner(few: Array, many: Array) -> Array:
    """few @ many.T"""
    if not (suits(few, len(many)) and suits(many, len(few)) and few.shape[1] == many.shape[1]):
        return np.asarray(few @ many.T)
    total = np.zeros((len(few), len(many)))
    factors = *_place(few), len(few), *_place(many), *many.shape
    library.call("skinny_inner", *factors, total)
    return total.astype(np.float32)


def combined(coefficients: Array, rows: Array) -> Array:
    """coefficients @ rows, in the precision of `rows`."""
    if not suits(rows, len(coefficients)):
        return np.asarray(coefficients.astype(rows.dtype, copy=False) @ rows)
    result = np.empty((len(coefficients), rows.shape[1]), np.float32)
    _combine(result, coefficients, rows, adds=False)
    return result


def add_combined(total: Array, coefficients: Array, rows: Array) -> None:
    """total += combined(coefficients, rows). `total` must not overlap the others."""
    if suits(rows, len(total)) and suits(total, len(rows)) and total.flags.writeable:
        _combine(total, coefficients, rows, adds=True)
    else:
        total += combined(coefficients, rows)


def _combine(total: Array, coefficients: Array, rows: Array, adds: bool) -> None:
    if coefficients.shape != (len(total), len(rows)) or total.shape[1] != rows.shape[1]:
        raise ValueError(f"{coefficients.shape} times {rows.shape} does not make {total.shape}")
    factors = library.packed(coefficients, np.float32), *coefficients.shape, *_place(rows)
    library.call("skinny_combine", *factors, rows.shape[1], *_place(total), adds)


def _place(rows: Array) -> tuple[int, int]:
    """Where the rows begin, and how many floats apart."""
    return library.address(rows), rows.strides[0] // rows.itemsize
