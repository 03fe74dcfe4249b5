"""Calls draws.c."""

import ctypes

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.native import library


def sparse_signs(seed: int, keys: Array, edges: Array) -> tuple[Array, Array]:
    keys, count = library.packed(keys, np.int64), len(edges) - 1
    rows, signs = np.empty(count * len(keys), np.int32), np.empty(count * len(keys), np.int8)
    library.call("sparse_signs", seed, keys, len(keys), edges.astype(np.int64), count, rows, signs)
    return rows, signs


def quantise(values: Array, factor: float, seed: int) -> Array:
    values, integers = library.packed(values, np.float32), np.empty(values.shape, np.int32)
    library.call("quantise", values, *values.shape, ctypes.c_float(factor), seed, integers)
    return integers


def dequantise(integers: Array, steps: Array, seed: int) -> Array:
    integers, values = library.packed(integers, np.int32), np.empty(integers.shape)
    each_row = np.empty(len(integers))
    each_row[:] = steps.ravel()
    library.call("dequantise", integers, *integers.shape, each_row, seed, values)
    return values
