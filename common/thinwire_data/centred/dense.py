"""A dense block, which is converted a tile at a time, or by the native code as it multiplies."""

import numpy as np

from thinwire_common.arrays import Array, Block, Precision
from thinwire_common.native import dense as native
from thinwire_common.native import skinny
from thinwire_common.native import sparse as native_sparse
from thinwire_common.native.operands import Operands
from thinwire_data.centred.base import Centred
from thinwire_data.sources.memory import tiles

# Vectors that pass as columns are first turned, and widened to 16. In a wide block that does not
# pay for this few, nor for any number if it has this many times as many columns as rows.
_VERY_FEW, _VERY_WIDE = 10, 16
# A tile of this size is still in the last cache when the product comes back through it.
_ENTRIES_READ_TWICE = 1 << 20


class CentredDense(Centred):
    def __init__(
        self,
        block: Array,
        shift: Array | None,
        weights: Array | None,
        dtype: Precision,
        is_mild: bool,
    ) -> None:
        super().__init__((block.shape[0], block.shape[1]), dtype)
        self._block, self._shift, self._weights = block, shift, weights
        if shift is not None and is_mild:
            self._shift = None
            self.defer(shift, weights)
        elif shift is not None and np.can_cast(block.dtype, dtype) and dtype is np.float32:
            self._shift = shift.astype(np.float32)
            self.defer(shift - self._shift, weights)

    def times(self, x: Array) -> Array:
        if self._suits_rows(x.shape[1]):
            rows = np.ascontiguousarray(x.T, self.dtype)
            return np.asarray(skinny.inner(rows, self._block) - self._moved_rows(rows)).T
        if block := self._native(x.shape[1]):
            return block.products(self._forward(x, and_back=False))[0]
        return super().times(x)

    def transposed_times(self, y: Array) -> Array:
        if self._suits_rows(y.shape[1]):
            return self._without_offset(skinny.combined(y.T, self._block).T, y)
        if block := self._native(y.shape[1]):
            total = block.products(Operands.backward(self.shape, y, self.dtype))[1]
            return self._without_offset(total, y)
        return super().transposed_times(y)

    def gram_times(self, x: Array) -> tuple[Array, Array]:
        if self._suits_rows(x.shape[1]):
            return self._gram_times_by_rows(np.ascontiguousarray(x.T, self.dtype))
        if block := self._native(x.shape[1]):
            y, total = block.products(self._forward(x, and_back=True))
            return y, self._without_offset(total, y)
        return super().gram_times(x)

    def gathered(self, left: Block) -> Array:
        if (block := self._native()) and native_sparse.suits(left):
            return block.gathered(left, self._offset)
        return super().gathered(left)

    def _scattered(self, left: Block) -> Array:
        if (block := self._native()) and native_sparse.suits(left):
            return self._less_sketched_offset(block.scattered(left), left, None)
        return super()._scattered(left)

    def _native(self, vectors: int = 1) -> native.Dense | None:
        suits = self.dtype is np.float32 and native.suits(self._block, vectors)
        return native.Dense(self._block, self._shift, self._weights) if suits else None

    def _suits_rows(self, vectors: int) -> bool:
        """Whether the vectors pass more quickly as rows, which needs a block that is ready."""
        if self._shift is not None or self._weights is not None:
            return False
        pays = self.shape[1] > self.shape[0] * (1 if vectors <= _VERY_FEW else _VERY_WIDE)
        return pays and self._block.dtype == self.dtype and skinny.suits(self._block, vectors)

    def _moved_rows(self, x: Array) -> Array | int:
        return 0 if self._offset is None else skinny.inner(x, self._offset.astype(self.dtype)[None])

    def _gram_times_by_rows(self, x: Array) -> tuple[Array, Array]:
        y, total = np.empty((len(x), self.shape[0]), self.dtype), np.zeros_like(x)
        moved = self._moved_rows(x)
        for rows in tiles(self._block, _ENTRIES_READ_TWICE):
            y[:, rows] = skinny.inner(x, self._block[rows]) - moved
            skinny.add_combined(total, y[:, rows], self._block[rows])
        return y.T, self._without_offset(total.T, y.T)

    def _tile(self, rows: slice | Array, out: Array | None = None) -> Array:
        tile: Array = self._block[rows] if isinstance(rows, slice) else _take(self._block, rows)
        if self._shift is None and self._weights is None and tile.dtype == self.dtype:
            return tile
        out = np.empty(tile.shape, self.dtype) if out is None else out
        if self._shift is not None and self._shift.dtype != self.dtype:
            np.subtract(tile, self._shift, out=out, casting="unsafe")
        else:
            out[...] = tile
            if self._shift is not None:
                out -= self._shift
        if self._weights is not None:
            out *= self._weights.astype(self.dtype)
        return out


def _take(block: Array, rows: Array) -> Array:
    """`take` is the quicker, but would first copy a block that is not in row order."""
    return block.take(rows, axis=0) if block.flags.c_contiguous else block[rows]
