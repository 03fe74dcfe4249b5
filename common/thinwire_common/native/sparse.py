"""Calls sparse.c."""

import ctypes

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block, Precision
from thinwire_common.native import library
from thinwire_common.native.operands import Operands

# Operands are widened to a cache line, which for fewer costs more than native code saves.
_LEAST_VECTORS = 4
_MOST_ENTRIES = (1 << 31) - 1


class _Csr(ctypes.Structure):
    _fields_ = (
        ("rows", ctypes.c_int64),
        *((name, ctypes.c_void_p) for name in ("starts", "columns", "values")),
        ("is_double", ctypes.c_int64),
    )

    def __init__(self, matrix: Block) -> None:
        dtype = np.float32 if np.can_cast(matrix.dtype, np.float32) else np.float64
        self.held = parts(matrix.tocsr(), dtype)
        super().__init__(matrix.shape[0], *map(library.address, self.held), dtype is np.float64)


def suits(matrix: Block, vectors: int = _LEAST_VECTORS, dtype: Precision = np.float32) -> bool:
    return vectors >= _LEAST_VECTORS and _is_readable(matrix) and matrix.dtype == dtype


def parts(matrix: Block, dtype: Precision = np.float32) -> tuple[Array, Array, Array]:
    starts, places = (library.packed(x, np.int32) for x in (matrix.indptr, matrix.indices))
    return starts, places, library.packed(matrix.data, dtype)


def products(matrix: Block, operands: Operands) -> tuple[Array, Array]:
    """Of a CSR matrix and operands of its precision."""
    assert matrix.dtype == operands.y.dtype
    name = f"sparse_products_{8 * operands.y.itemsize}"
    library.call(name, _Csr(matrix), *operands.arguments(), operands.count)
    return operands.results()


def column_sums(matrix: Block, about: Array | None = None) -> Array:
    """Over the stored entries of each column of a CSR matrix, in three rows: their number, the sum
    of their distances from `about`, and the sum of those squared."""
    columns = matrix.shape[1]
    about = np.zeros(columns) if about is None else library.packed(about, np.float64)
    if not _is_readable(matrix):
        indices = matrix.indices.astype(np.intp)
        gaps = matrix.data - about[indices]
        return np.array([np.bincount(indices, own, columns) for own in (None, gaps, gaps * gaps)])
    sums = np.zeros((columns, 3))
    library.call("sparse_column_sums", _Csr(matrix), about, sums)
    return sums.T


def column_counts(matrix: Block) -> Array:
    """Of the stored entries of a CSR matrix."""
    if not _is_readable(matrix):
        return np.bincount(matrix.indices, minlength=matrix.shape[1])
    return np.asarray(column_sums(matrix)[0], np.int64)


def shifted(
    matrix: Block, filled: Array, shift: Array, weights: Array | None, dtype: Precision
) -> Block:
    """(matrix - shift) * weights for a CSR matrix, where only the columns `filled` are shifted.

    Each entry is worked out in double precision. A row's entries come in any order.
    """
    (rows, columns), count = matrix.shape, len(filled)
    most = matrix.nnz + rows * count
    if not (count and _is_readable(matrix) and most <= _MOST_ENTRIES):
        return _shifted_by_scipy(matrix, filled, shift, weights, dtype)
    is_filled = np.isin(np.arange(columns), filled)
    factors = (np.ones(columns) if weights is None else weights, shift)
    weights, shift = (library.packed(row, np.float64) for row in factors)
    # Only the pages that are written to take up memory.
    starts, places, values = np.empty(rows + 1, "i4"), np.empty(most, "i4"), np.empty(most, dtype)
    library.call(
        f"sparse_shifted_{8 * values.itemsize}",
        *(_Csr(matrix), library.packed(filled, np.int64), count, is_filled, shift, weights),
        *(np.zeros(columns), starts, places, values),
    )
    return sp.csr_array((values[: starts[-1]], places[: starts[-1]], starts), shape=matrix.shape)


def _shifted_by_scipy(
    matrix: Block, filled: Array, shift: Array, weights: Array | None, dtype: Precision
) -> Block:
    if len(filled):
        rows = matrix.shape[0]
        starts = np.arange(rows + 1) * len(filled)
        shifts = np.tile(shift[filled], rows), np.tile(filled, rows), starts
        matrix = matrix.astype(np.float64) - sp.csr_array(shifts, shape=matrix.shape)
    values = matrix.data if weights is None else matrix.data * weights[matrix.indices]
    index = np.int32 if max(*matrix.shape, len(values)) <= _MOST_ENTRIES else np.int64
    places, starts = (x.astype(index, copy=False) for x in (matrix.indices, matrix.indptr))
    return sp.csr_array((values.astype(dtype, copy=False), places, starts), shape=matrix.shape)


def _is_readable(matrix: Block) -> bool:
    return (
        library.is_loaded()
        and sp.issparse(matrix)
        and matrix.format in ("csr", "csc")
        and max(*matrix.shape, matrix.nnz) <= _MOST_ENTRIES
    )
