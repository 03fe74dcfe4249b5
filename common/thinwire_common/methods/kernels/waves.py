"""Two estimators of exp(-|x - y|^2 / 2): cosines and sines of projections on normal vectors.

Each projection gives both a cosine and a sine, which varies less than two cosines do. A random
phase keeps the estimate unbiased when the last sine is cut off.
"""

import numpy as np

from thinwire_common.arrays import Array, Block, dense
from thinwire_common.methods.kernels import hadamard
from thinwire_common.methods.kernels.functions import slices
from thinwire_common.methods.kernels.products import TABLE_ENTRIES, used_columns
from thinwire_common.numerics import hashing

# Shorter Hadamard blocks make projections that are too much alike.
_LEAST_ORDER = 32


class Fourier:
    """Rahimi and Recht's. As in `products`, narrow rows use a table, and wide ones draw afresh."""

    def __init__(self, seed: int, size: int, width: int) -> None:
        self.seed, self.size, self.tables = seed, size, None
        self._count = -(-size // 2)
        if width * self._count <= TABLE_ENTRIES:
            self.tables = [self._normals(np.arange(width))]

    def __call__(self, rows: Block) -> Array:
        if self.tables is not None:
            return _waves(np.asarray(rows @ self.tables[0]), self.seed, self.size)
        columns, keys = used_columns(rows)
        angles = np.zeros((rows.shape[0], self._count))
        for span in slices(len(keys), max(TABLE_ENTRIES // self._count, 1)):
            angles += columns[span].T @ self._normals(keys[span])
        return _waves(angles, self.seed, self.size)

    def _normals(self, keys: Array) -> Array:
        return hashing.normal(hashing.derive(self.seed, "normals"), keys, self._count)


class Fastfood:
    """Le, Sarlos and Smola's: blocks S H G P H B stand for the normal matrix.

    B holds signs, P permutes, G is normal, and S gives each row the length of a normal vector.
    """

    def __init__(self, seed: int, size: int, width: int) -> None:
        from scipy.special import gammaincinv

        self.seed, self.size = seed, size
        self._count, order = -(-size // 2), max(hadamard.order_for(width), _LEAST_ORDER)
        blocks = np.arange(-(-self._count // order))
        signs = hashing.signs(hashing.derive(seed, "signs"), blocks, order)
        draws = hashing.uniform(hashing.derive(seed, "order"), blocks, order)
        places = (np.argsort(draws, axis=1, kind="stable") + order * blocks[:, None]).ravel()
        normals = hashing.normal(hashing.derive(seed, "normals"), blocks, order)
        normals /= np.sqrt(order) * np.linalg.norm(normals, axis=1, keepdims=True)
        chances = hashing.uniform(hashing.derive(seed, "lengths"), np.arange(self._count))[:, 0]
        self.tables = [signs, places, normals, np.sqrt(2 * gammaincinv(order / 2, chances))]

    def __call__(self, rows: Block) -> Array:
        signs, places, normals, lengths = self.tables
        (height, width), order = rows.shape, signs.shape[1]
        padded = np.pad(dense(rows, np.float64), [(0, 0), (0, order - width)])
        mixed = hadamard.transform((padded[:, None] * signs).reshape(-1, order))
        mixed = mixed.reshape(height, -1).take(places, axis=1) * normals.ravel()
        angles = hadamard.transform(mixed.reshape(-1, order)).reshape(height, -1)
        return _waves(angles[:, : self._count] * lengths, self.seed, self.size)


def _waves(angles: Array, seed: int, size: int) -> Array:
    """Finite whatever the rows are, so that a masked site has no error to tell of."""
    phases = hashing.uniform(hashing.derive(seed, "phases"), np.arange(angles.shape[1]))[:, 0]
    angles = np.where(np.isfinite(angles), angles, 0) + 2 * np.pi * phases
    return np.asarray(np.sqrt(2 / size) * np.hstack([np.cos(angles), np.sin(angles)])[:, :size])
