"""Calls rounding.c."""

import numpy as np

from thinwire_common.arrays import Array, Precision
from thinwire_common.native import library


def quantise(values: Array, factor: float, seed: int) -> Array:
    values, integers = library.packed(values, np.float32), np.empty(values.shape, np.int32)
    library.call("quantise", values, *values.shape, float(factor), seed, integers)
    return integers


def dequantise(integers: Array, steps: Array, seed: int, dtype: Precision) -> Array:
    integers, values = library.packed(integers, np.int32), np.empty(integers.shape, dtype)
    each_row = np.empty(len(integers))
    each_row[:] = steps.ravel()
    library.call(
        f"dequantise_{8 * values.itemsize}", integers, *integers.shape, each_row, seed, values
    )
    return values


def widening(scaled: Array, crowd: int, most: int) -> int:
    values = library.packed(scaled, np.float32)
    return library.call("widening", values, values.size, crowd, most, np.empty_like(values))
