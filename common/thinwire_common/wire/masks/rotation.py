"""A seeded rotation that spreads a row's length evenly over its entries: signs, then a DCT."""

import functools

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import hashing

_QUICK_FACTORS = (2, 3, 5, 7, 11)


@functools.lru_cache(64)
def rotated_length(length: int) -> int:
    """Rows are padded to a length whose transform is quick. SciPy's choice may differ by build."""
    lengths = {1}
    for factor in _QUICK_FACTORS:
        grown = lengths
        while grown := {factor * size for size in grown if factor * size < 2 * length}:
            lengths = lengths | grown
    return min(size for size in lengths if size >= length)


def rotate(rows: Array, seed: int) -> Array:
    from scipy.fft import dct

    length = rows.shape[1]
    signed = rows * _signs(seed, length)
    return np.asarray(dct(signed, n=rotated_length(length), norm="ortho", overwrite_x=True))


def rotate_back(rows: Array, seed: int, length: int) -> Array:
    from scipy.fft import idct

    return np.asarray(idct(rows, norm="ortho")[:, :length] * _signs(seed, length))


def _signs(seed: int, length: int) -> Array:
    return hashing.signs(seed, np.arange(1), length)
