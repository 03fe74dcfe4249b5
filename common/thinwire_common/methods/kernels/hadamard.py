"""Sylvester's Hadamard matrices, and the subsampled randomized transform."""

from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.kernels.mixing import sample
from thinwire_common.numerics import hashing

# Butterflies of this many points are matrix products, which beats adding pairs in NumPy.
_RADIX = 32


def order_for(count: int) -> int:
    """The least power of two that is at least `count`."""
    return 1 << (count - 1).bit_length()


def entries(rows: Array, columns: Array) -> Array:
    return np.asarray(1.0 - 2.0 * (np.bitwise_count(rows[:, None] & columns) & 1))


def transform(rows: Array) -> Array:
    """rows @ H, for a power of two of columns."""
    shape, done = rows.shape, 1
    while done < shape[1]:
        points = np.arange(min(_RADIX, shape[1] // done))
        small = entries(points, points)
        if done == 1:
            rows = rows.reshape(-1, len(points)) @ small
        else:
            rows = small @ rows.reshape(-1, len(points), done)
        done *= len(points)
    return rows.reshape(shape)


@dataclass(frozen=True)
class Subsampled:
    """Random signs, H, then a sample of the coordinates. It keeps inner products on average."""

    signs: Array
    kept: Array

    @classmethod
    def drawn(cls, seed: int, length: int, size: int) -> "Subsampled":
        signs = hashing.signs(hashing.derive(seed, "signs"), np.arange(length))[:, 0] / np.sqrt(
            size
        )
        return cls(signs, sample(hashing.derive(seed, "rows"), np.ones(order_for(length)), size))

    def __call__(self, rows: Array) -> Array:
        rows, length = rows * self.signs, len(self.signs)
        if length < order_for(length):
            rows = np.pad(rows, [(0, 0), (0, order_for(length) - length)])
        return transform(rows).take(self.kept, axis=1)
