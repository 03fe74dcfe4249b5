"""Two estimators of <x, y>^degree. Each is an entrywise product of `degree` random projections.

For narrow rows the projections are drawn once, as tables. For wide ones they are drawn for each
batch, and only for the columns that it uses. Both ways give the same features.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block, dense
from thinwire_common.methods.kernels.functions import slices
from thinwire_common.numerics import hashing

TABLE_ENTRIES = 1 << 22
_CACHED_ENTRIES = 1 << 14
# Up to this many columns, multiplying by a table of the Fourier transform beats the FFT.
_NARROW = 48


class KarKarnick:
    """Projections on random signs.

    Complex signs, (+-1 +- i) / sqrt(2), make a feature of each real and each imaginary part. The
    variance then grows as 2^degree at worst, and not as 3^degree.
    """

    def __init__(self, seeds: list[int], size: int, width: int, is_complex: bool = False) -> None:
        self.seeds, self.size, self.tables = seeds, size, None
        self._dtype = np.complex128 if is_complex else np.float64
        self._drawn = size + size % 2 * is_complex
        parts = 1 + is_complex
        self._scale = (size / parts) ** (-0.5 / len(seeds)) / parts**0.5
        if width * size * len(seeds) <= TABLE_ENTRIES:
            self.tables = [self._signs(seed, np.arange(width)) for seed in seeds]

    def __call__(self, rows: Block) -> Array:
        rows = rows * self._scale
        if self.tables is not None:
            product = _product(dense(rows, np.float64), self.tables, self._dtype)
        else:
            columns, keys = used_columns(rows)
            product = self._projected(self.seeds[0], columns, keys)
            for seed in self.seeds[1:]:
                product *= self._projected(seed, columns, keys)
        return product.view(np.float64)[:, : self.size]

    def _projected(self, seed: int, columns: Block, keys: Array) -> Array:
        total = np.zeros((columns.shape[1], self._drawn))
        for span in slices(len(keys), max(TABLE_ENTRIES // self.size, 1)):
            total += columns[span].T @ self._signs(seed, keys[span])
        return total.view(self._dtype)

    def _signs(self, seed: int, keys: Array) -> Array:
        return hashing.signs(seed, keys, self._drawn).astype(np.float64)


class TensorSketch:
    """The circular convolution of CountSketches: a product of their Fourier transforms."""

    def __init__(self, seeds: list[int], size: int, width: int) -> None:
        self.seeds, self.size, self.tables = seeds, size, None
        if width <= _NARROW and width * size * len(seeds) <= TABLE_ENTRIES:
            spectra = (self._spectrum(seed, np.eye(width), np.arange(width)) for seed in seeds)
            self.tables = [spectrum.view(np.float64) for spectrum in spectra]

    def __call__(self, rows: Block) -> Array:
        if self.tables is not None:
            return np.fft.irfft(
                _product(dense(rows, np.float64), self.tables, np.complex128), self.size
            )
        columns, keys = used_columns(rows)
        product = self._spectrum(self.seeds[0], columns, keys)
        for seed in self.seeds[1:]:
            product *= self._spectrum(seed, columns, keys)
        return np.fft.irfft(product, self.size)

    def _spectrum(self, seed: int, columns: Block, keys: Array) -> Array:
        words = hashing.words(seed, keys)[:, 0]
        buckets = (words >> np.uint64(32)) * np.uint64(self.size) >> np.uint64(32)
        parts = (
            1.0 - 2.0 * (words & np.uint64(1)),
            buckets.astype(np.int64),
            np.arange(len(keys) + 1),
        )
        sketched = sp.csc_array(parts, (self.size, len(keys))) @ columns
        return np.fft.rfft(np.ascontiguousarray(dense(sketched.T, np.float64)))


def _product(rows: Array, tables: list[Array], dtype: Any) -> Array:
    """The product of rows @ table, each read as `dtype`, in strips that stay in the cache."""
    result = np.empty((len(rows), tables[0].shape[1]))
    for span in slices(result.shape[1], 2 * max(_CACHED_ENTRIES // (2 * len(rows)), 32)):
        strip = (rows @ tables[0][:, span]).view(dtype)
        for table in tables[1:]:
            strip *= (rows @ table[:, span]).view(dtype)
        result[:, span] = strip.view(np.float64)
    return np.asarray(result.view(dtype))


def used_columns(rows: Block) -> tuple[Block, Array]:
    """The transpose, less what a sparse matrix leaves empty; and the indices of those kept."""
    if not sp.issparse(rows):
        return np.ascontiguousarray(rows.T), np.arange(rows.shape[1])
    used, indices = np.unique(rows.indices, return_inverse=True)
    packed = sp.csr_array((rows.data, indices, rows.indptr), (rows.shape[0], len(used)))
    return sp.csr_array(packed.T), used
