"""Column means and sums of squares that stay accurate when the means are large."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block, Precision
from thinwire_common.native import dense, sparse
from thinwire_common.numerics import integers
from thinwire_data.sources.memory import tiles


@dataclass(frozen=True)
class Statistics:
    count: int
    means: Array
    squares: Array  # about the means


def block_statistics(block: Block, dtype: Precision) -> Statistics:
    if sp.issparse(block):
        return _sparse_statistics(block)
    if block.dtype.itemsize == 1:
        return _byte_statistics(block)
    dtype = dtype if np.can_cast(block.dtype, dtype) else np.float64
    return merge((_tile_statistics(block[rows], dtype) for rows in tiles(block)), block.shape[1])


def merge(parts: Iterable[Statistics], columns: int) -> Statistics:
    """The pairwise update of Chan, Golub and LeVeque."""
    count, means, squares = 0, np.zeros(columns), np.zeros(columns)
    for part in parts:
        gap, weight = part.means - means, part.count / (count + part.count)
        squares += part.squares + gap * gap * (count * weight)
        means += gap * weight
        count += part.count
    return Statistics(count, means, squares)


def exact_sums(block: Block) -> Array:
    ones = np.ones((1, block.shape[0]), np.int64)
    spans = [slice(None)] if sp.issparse(block) else tiles(block, 1 << 20)
    return integers.total(
        integers.product(ones[:, rows], integers.from_floats(block[rows]))[0] for rows in spans
    )


def magnitudes(block: Block, weights: Array | None) -> Array:
    """For each column, sums over its entries that are not zero: of 1, of their squares, of the
    logarithms of their sizes, and of the inverse root of their row's mean size."""
    total = np.zeros((4, block.shape[1]))
    for rows in [slice(None)] if sp.issparse(block) else tiles(block):
        sizes = abs(sp.csr_array(block[rows], dtype=np.float64))
        sizes.data *= 1 if weights is None else np.abs(weights[sizes.indices])
        sizes.eliminate_zeros()
        lengths = np.diff(sizes.indptr)
        means = np.repeat(sizes.sum(axis=1) / lengths.clip(1), lengths)
        terms = None, sizes.data**2, np.log(sizes.data), means**-0.5
        total += [np.bincount(sizes.indices, term, block.shape[1]) for term in terms]
    return total


def _byte_statistics(block: Array) -> Statistics:
    """The sums are exact, so nothing needs centring first."""
    sums, squares = (dense.byte_sums if dense.suits(block) else _byte_sums)(block)
    means = sums / len(block)
    return Statistics(len(block), means, np.maximum(squares - sums * means, 0))


def _byte_sums(block: Array) -> tuple[Array, Array]:
    """Sums of 256 squared bytes are exact even in a float32."""
    rows, columns = block.shape
    height = min(256, max((1 << 18) // max(columns, 1), 1))
    buffer, ones = np.empty((height, columns), np.float32), np.ones(height, np.float32)
    sums, squares = np.zeros(columns), np.zeros(columns)
    for start in range(0, rows, height):
        tile = buffer[: rows - start]
        tile[...] = block[start : start + height]
        sums += ones[: len(tile)] @ tile
        squares += np.einsum("ij,ij->j", tile, tile)
    return sums, squares


def _tile_statistics(tile: Array, dtype: Precision) -> Statistics:
    values, ones = tile.astype(dtype), np.ones(len(tile), dtype)
    rough = ones @ values / len(tile)
    values -= rough
    correction = (ones @ values).astype(np.float64) / len(tile)
    squares = ones @ np.square(values, out=values) - len(tile) * correction**2
    return Statistics(len(tile), rough + correction, np.maximum(squares, 0))


def _sparse_statistics(block: Block) -> Statistics:
    rows = block.shape[0]
    counts, sums, _ = sparse.column_sums(block)
    zeros, rough = rows - counts, sums / rows
    _, gaps, squares = sparse.column_sums(block, rough)
    correction = (gaps - zeros * rough) / rows
    squares = squares + zeros * rough**2 - rows * correction**2
    return Statistics(rows, rough + correction, np.maximum(squares, 0))
