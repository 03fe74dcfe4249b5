"""A sparse block, which stays sparse: most of its shift is taken from the results."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block, Precision, dense
from thinwire_common.native import sparse as native
from thinwire_common.native.operands import Operands
from thinwire_data.centred.base import Centred


class CentredSparse(Centred):
    def __init__(
        self, block: Block, shift: Array | None, weights: Array | None, dtype: Precision
    ) -> None:
        """A mean can cancel the signal only in a column that is mostly filled. Those are centred
        outright, which at most doubles their entries; the rest stay sparse."""
        super().__init__(block.shape, dtype)
        if shift is None:
            shift, filled = np.zeros(0), np.arange(0)
        else:
            is_filled = 2 * native.column_counts(block) > self.shape[0]
            filled = np.flatnonzero(is_filled)
            self.defer(np.where(is_filled, 0, shift), weights)
        self._block = native.shifted(block, filled, shift, weights, dtype)

    def times(self, x: Array) -> Array:
        if not native.suits(self._block, x.shape[1], self.dtype):
            return super().times(x)
        return native.products(self._block, self._forward(x, and_back=False))[0]

    def transposed_times(self, y: Array) -> Array:
        if not native.suits(self._block, y.shape[1], self.dtype):
            return super().transposed_times(y)
        total = native.products(self._block, Operands.backward(self.shape, y, self.dtype))[1]
        return self._without_offset(total, y)

    def gram_times(self, x: Array) -> tuple[Array, Array]:
        if not native.suits(self._block, x.shape[1], self.dtype):
            return super().gram_times(x)
        y, total = native.products(self._block, self._forward(x, and_back=True))
        return y, self._without_offset(total, y)

    def row_energies(self) -> Array:
        block = self._block
        energies = np.asarray(block.multiply(block).sum(axis=1), np.float64)
        if self._offset is not None:
            energies += self._offset @ self._offset - 2 * (block @ self._offset)
        return energies.clip(0)

    def _hashed(self, left: Block) -> Array:
        return self._sketched_in_pieces(left, None)

    def _tile(self, rows: slice | Array, out: Array | None = None) -> Array:
        return dense(self._block[rows])

    def _pieces(self, entries: int) -> Iterator[tuple[slice, Block]]:
        yield slice(0, self.shape[0]), self._block

    def _operand(self, x: Array) -> Array:
        return np.asarray(x, self.dtype, "C")

    def _back(self, piece: Block, y: Array) -> Array:
        return np.asarray(piece.T @ y)


def less(block: Block, origin: Array) -> Block:
    """Each row less `origin`. A sparse block is filled only where that is not zero."""
    if not sp.issparse(block):
        return block - origin
    filled, rows = np.flatnonzero(origin), block.shape[0]
    starts = np.arange(rows + 1) * len(filled)
    parts = (np.tile(origin[filled], rows), np.tile(filled, rows), starts)
    return block.astype(np.float64) - sp.csr_array(parts, shape=block.shape)
