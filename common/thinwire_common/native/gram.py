"""A^T A by the quickest of three routes, of which one calls gram.c."""

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block, Precision, dense
from thinwire_common.native import library, sparse

_PANEL_FLOATS = 8 * 16
# A panel of so many rows stays in the second cache, and a sum over them keeps its digits.
_SPARSE_ROWS = 768
# Enough to pay for adding a tile's result to the total.
_DENSE_ROWS = 4096
# Measured densities at which two routes take the same time: SciPy's and the native one, SciPy's
# and BLAS, and the native one and BLAS.
_SCIPY_OR_NATIVE, _SCIPY_OR_BLAS, _NATIVE_OR_BLAS = 0.01, 0.05, 0.3


def gram(block: Block, dtype: Precision) -> Array:
    """A^T A in doubles, for a dense or CSR block. Only a tile of rows is summed in `dtype`."""
    rows, columns = block.shape
    if not sp.issparse(block) or not rows * columns:
        return _of_dense_tiles(block, dtype)
    # Each route is judged by the even density at which it would have as much to do.
    by_rows = np.sqrt(np.mean((np.diff(block.indptr) / columns) ** 2))
    if by_rows < (_SCIPY_OR_NATIVE if library.is_loaded() else _SCIPY_OR_BLAS):
        return _of_pairs(block)
    counts = sparse.column_counts(block)
    order = np.argsort(-counts, kind="stable")
    by_columns = np.average(counts[order] / rows, weights=np.arange(1, columns + 1))
    if by_columns < _NATIVE_OR_BLAS and library.is_loaded():
        return _of_sparse_tiles(block, dtype, order)
    return _of_dense_tiles(block, dtype)


def _of_pairs(block: Block) -> Array:
    """SciPy multiplies only the entries that share a row. It has no tiles, so it uses doubles."""
    block = block.astype(np.float64, copy=False)
    return dense(block.T @ block)


def _of_dense_tiles(block: Block, dtype: Precision) -> Array:
    total = np.zeros((block.shape[1], block.shape[1]))
    for top in range(0, block.shape[0], _DENSE_ROWS):
        tile = dense(block[top : top + _DENSE_ROWS].astype(dtype, copy=False))
        # NumPy would multiply a strided tile without BLAS.
        tile = tile if tile.flags.forc else np.ascontiguousarray(tile)
        total += tile.T @ tile
    return total


def _of_sparse_tiles(block: Block, dtype: Precision, order: Array) -> Array:
    half, panel = np.zeros((len(order), len(order))), library.lined(_SPARSE_ROWS, _PANEL_FLOATS)
    for top in range(0, block.shape[0], _SPARSE_ROWS):
        tile = block[top : top + _SPARSE_ROWS].tocsc()
        starts, places = (library.packed(x, np.int32) for x in (tile.indptr, tile.indices))
        values, shape = library.packed(tile.data, dtype), map(int, tile.shape)
        name = f"sparse_gram_{8 * values.itemsize}"
        library.call(name, *shape, starts, places, values, order, half, panel)
    half = half.take(np.argsort(order), axis=1)
    return np.asarray(half + half.T)
