"""Calls dense.c."""

import ctypes

import numpy as np

from thinwire_common.arrays import Array, Block
from thinwire_common.native import library, sparse
from thinwire_common.native.operands import Operands

_TYPES = [np.dtype(name) for name in ("u1", "i1", "u2", "i2", "f4", "i4", "i8", "f8")]
_TILE_ENTRIES = 1 << 16
_CORNER_ROWS = 12
_SUMMED_ROWS = 1 << 15
# Beyond these, the tiles leave the cache, or BLAS is as quick and can use more cores.
_MOST_COLUMNS = 1 << 15
_MOST_VECTORS = 64


class _Block(ctypes.Structure):
    _fields_ = (
        ("data", ctypes.c_void_p),
        *((name, ctypes.c_int64) for name in ("type", "rows", "columns", "row_bytes")),
        ("shift", ctypes.c_void_p),
        ("weights", ctypes.c_void_p),
    )


def suits(block: Block, vectors: int = 1) -> bool:
    return (
        library.is_loaded()
        and isinstance(block, np.ndarray)
        and block.dtype in _TYPES
        and block.flags.aligned
        and block.strides[1] == block.itemsize
        and block.strides[0] > 0
        and 0 < block.shape[1] <= _MOST_COLUMNS
        and 0 < vectors <= _MOST_VECTORS
    )


class Dense:
    """(block - shift) * weights in single precision, for a block that `suits`."""

    def __init__(
        self, block: Array, shift: Array | None = None, weights: Array | None = None
    ) -> None:
        self.shape = block.shape
        exact = np.float32 if np.can_cast(block.dtype, np.float32) else np.float64
        rows = [
            None if row is None else np.array(np.broadcast_to(row, block.shape[1]), dtype)
            for row, dtype in ((shift, exact), (weights, np.float32))
        ]
        self._held = block, rows
        form = _TYPES.index(block.dtype), *block.shape, block.strides[0]
        places = (None if row is None else library.address(row) for row in rows)
        self._block = _Block(library.address(block), *form, *places)

    def products(self, operands: Operands) -> tuple[Array, Array]:
        height = min(max(_TILE_ENTRIES // self.shape[1] // _CORNER_ROWS, 2), 20) * _CORNER_ROWS
        # An odd number of cache lines a row keeps the rows from evicting each other.
        tile = library.lined(height, 16 * (-(-self.shape[1] // 16) | 1))
        arguments = *operands.arguments(), tile, *tile.shape, operands.count
        library.call("dense_products", self._block, *arguments)
        return operands.results()

    def gathered(self, left: Block, offset: Array | None) -> Array:
        """left @ (self - offset) a result row at a time."""
        result, row = self._spaces(left, zeroed=False)
        less = np.zeros(self.shape[1], np.float32)
        less[:] = 0 if offset is None else offset
        parts = sparse.parts(left.tocsr())
        library.call("dense_gather", self._block, len(result), *parts, less, result, row)
        return result

    def scattered(self, left: Block) -> Array:
        """left @ self in one sweep, for a sketch whose result stays in the cache."""
        result, row = self._spaces(left, zeroed=True)
        library.call("dense_scatter", self._block, *sparse.parts(left.tocsc()), result, row)
        return result

    def _spaces(self, left: Block, zeroed: bool) -> tuple[Array, Array]:
        if left.shape[1] != self.shape[0]:
            raise ValueError(f"a sketch of shape {left.shape} does not fit {self.shape}")
        size = left.shape[0] * self.shape[1]
        result = library.lined(1, size, zeroed)[0, :size].reshape(-1, self.shape[1])
        return result, library.lined(1, self.shape[1])


def byte_sums(block: Array) -> tuple[Array, Array]:
    """Each column's sum, and its sum of squares."""
    totals = np.zeros((2, block.shape[1]))
    for start in range(0, len(block), _SUMMED_ROWS):
        part, sums = Dense(block[start : start + _SUMMED_ROWS]), np.zeros(totals.shape, np.int32)
        library.call("byte_sums", part._block, *sums)
        totals += sums
    return totals[0], totals[1]
