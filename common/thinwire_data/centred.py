"""A block of rows, centred and scaled as it is used, so that no whole copy is made."""

import functools
import operator
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block, dense
from thinwire_common.arrays import Precision as Precision
from thinwire_common.native import dense as native_dense
from thinwire_common.native import gram as native_gram
from thinwire_common.native import skinny
from thinwire_common.native import sparse as native_sparse
from thinwire_common.native.operands import Operands
from thinwire_data.sources.memory import tiles

_FEW = 16
# Vectors that pass as columns are first turned, and widened to 16. In a wide block that does not
# pay for this few, nor for any number if it has this many times as many columns as rows.
_VERY_FEW, _VERY_WIDE = 10, 16
# A tile of this size is still in the last cache when the product comes back through it.
_ENTRIES_READ_TWICE = 1 << 20
_CACHED_ROWS = 1024


class Centred:
    """(block - shift) * weights. Operands and results hold their vectors as columns."""

    def __init__(
        self,
        block: Block,
        shift: Array | None,
        weights: Array | None,
        dtype: Precision,
        shift_is_mild: bool = False,
        remainder: Array | None = None,
    ) -> None:
        """A mild shift is too small to cancel the signal, and is applied to results instead. So is
        the `remainder`: the digits of the shift that do not fit in a double."""
        self.shape: tuple[int, int] = block.shape
        self.dtype = dtype
        self.is_sparse: bool = sp.issparse(block)
        self._block, self._shift, self._weights = block, shift, weights
        # What is still to be subtracted from every row of the pieces.
        self._offset: Array | None = None
        if self.is_sparse:
            self._prepare_sparse()
        elif shift is not None and shift_is_mild:
            self._shift, self._offset = None, shift * (1 if weights is None else weights)
        elif shift is not None and np.can_cast(block.dtype, dtype) and dtype is np.float32:
            self._shift = shift.astype(np.float32)
            self._offset = (shift - self._shift) * (1 if weights is None else weights)
        if remainder is not None:
            rest = remainder * (1 if weights is None else weights)
            self._offset = rest if self._offset is None else self._offset + rest

    def times(self, x: Array) -> Array:
        if self._suits_rows(x.shape[1]):
            rows = np.ascontiguousarray(x.T, self.dtype)
            return np.asarray(skinny.inner(rows, self._block) - self._moved_rows(rows)).T
        if products := self._native_products(x.shape[1]):
            return products(self._forward(x, and_back=False))[0]
        x = self._operand(x)
        parts = [piece @ x for _, piece in self._pieces(_tile_entries(x))]
        result = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if (moved := self._moved(x)) is not None:
            result -= moved
        return np.asarray(result)

    def transposed_times(self, y: Array) -> Array:
        if self._suits_rows(y.shape[1]):
            return self._without_offset(skinny.combined(y.T, self._block).T, y)
        if products := self._native_products(y.shape[1]):
            total = products(Operands.backward(self.shape, y, self.dtype))[1]
            return self._without_offset(total, y)
        y = np.ascontiguousarray(y, self.dtype)
        terms = (self._back(piece, y[rows]) for rows, piece in self._pieces(_tile_entries(y)))
        return self._without_offset(functools.reduce(operator.iadd, terms), y)

    def gram_times(self, x: Array) -> tuple[Array, Array]:
        """A x and A^T A x, converting each piece once."""
        if self._suits_rows(x.shape[1]):
            return self._gram_times_by_rows(np.ascontiguousarray(x.T, self.dtype))
        if products := self._native_products(x.shape[1]):
            y, total = products(self._forward(x, and_back=True))
            return y, self._without_offset(total, y)
        moved, x, parts, total = self._moved(x), self._operand(x), [], np.zeros(0)
        for _, piece in self._pieces(_tile_entries(x)):
            parts.append(piece @ x)
            if moved is not None:
                parts[-1] -= moved
            term = self._back(piece, parts[-1])
            total = np.add(total, term, out=total) if len(parts) > 1 else term
        y = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return y, self._without_offset(total, y)

    def gram(self) -> Array:
        grams = (native_gram.gram(piece, self.dtype) for _, piece in self._pieces(1 << 21))
        total: Array = functools.reduce(operator.iadd, grams)
        if self._offset is not None:
            sums = self.transposed_times(np.ones((self.shape[0], 1)))[:, 0]
            pair = np.array([self._offset, sums + self.shape[0] * self._offset / 2])
            for rows in tiles(total):
                total[rows] -= pair[::-1, rows].T.copy() @ pair
        return total

    def row_energies(self) -> Array:
        """Each row's squared norm."""
        if not self.is_sparse:
            tiles_ = (np.vecdot(tile, tile) for _, tile in self.explicit(1 << 17))
            return np.concatenate([np.zeros(0), *tiles_])
        block = self._block
        energies = np.asarray(block.multiply(block).sum(axis=1), np.float64)
        if self._offset is not None:
            energies += self._offset @ self._offset - 2 * (block @ self._offset)
        return energies.clip(0)

    def sketched(self, left: Block | None, right: Block | None) -> Array:
        """left @ A @ right.T for two sketches, sparse or dense. None is the identity."""
        if right is None and not self.is_sparse and left is not None and sp.issparse(left):
            # Adding into a large result would miss the cache, so its rows are made one by one.
            if left.shape[0] > _CACHED_ROWS:
                return self.gathered(left.tocsr())
            if self._suits_native_dense() and native_sparse.suits(left):
                return self._less_sketched_offset(self._converted().scattered(left), left, None)
        height = self.shape[0] if left is None else left.shape[0]
        result = np.zeros((height, self.shape[1] if right is None else right.shape[0]), self.dtype)
        # Each piece adds a whole result, so the pieces must not be much smaller than that.
        for rows, piece in self._pieces(min(max(4 * result.size, 1 << 19), 1 << 24)):
            piece = piece if right is None else piece @ right.T
            if left is None:
                result[rows] = dense(piece)
            else:
                result += dense(left[:, rows] @ piece)
        return self._less_sketched_offset(result, left, right)

    def explicit(self, entries: int = 1 << 21) -> Iterator[tuple[slice, Array]]:
        """Dense tiles with nothing left implicit. Each is valid until the next is taken."""
        for rows in tiles(self._block, entries):
            tile = dense(self._block[rows]) if self.is_sparse else self._convert(rows, None)
            yield rows, tile if self._offset is None else tile - self._offset.astype(self.dtype)

    def gathered(self, left: Block) -> Array:
        """left @ A for a dense block and a CSR sketch, a row of the result at a time."""
        if self._suits_native_dense() and native_sparse.suits(left):
            return self._converted().gathered(left, self._offset)
        result = np.zeros((left.shape[0], self.shape[1]), self.dtype)
        counts = np.diff(left.indptr)
        for count in np.unique(counts[counts > 0]).tolist():
            alike, height = (
                np.flatnonzero(counts == count),
                (1 << 17) // (count * self.shape[1] or 1),
            )
            for rows in np.split(alike, range(height + 1, len(alike), height + 1)):
                entries = left.indptr[rows, None] + np.arange(count)
                tile = self._convert(left.indices[entries].ravel(), None)
                signs = left.data[entries].astype(self.dtype)[:, None]
                result[rows] = (signs @ tile.reshape(len(rows), count, self.shape[1]))[:, 0]
        return self._less_sketched_offset(result, left, None)

    def _less_sketched_offset(
        self, result: Array, left: Block | None, right: Block | None
    ) -> Array:
        if self._offset is not None:
            ones = np.ones(self.shape[0])
            result -= np.outer(
                ones if left is None else left @ ones,
                self._offset if right is None else right @ self._offset,
            )
        return result

    def _native_products(self, vectors: int) -> Callable[[Operands], tuple[Array, Array]] | None:
        if self.is_sparse and native_sparse.suits(self._block, vectors, self.dtype):
            return functools.partial(native_sparse.products, self._block)
        return self._converted().products if self._suits_native_dense(vectors) else None

    def _forward(self, x: Array, and_back: bool) -> Operands:
        return Operands.forward(self.shape, x, self._moved(x), and_back, self.dtype)

    def _suits_rows(self, vectors: int) -> bool:
        """Whether the vectors pass more quickly as rows, which needs a block that is ready."""
        if self.is_sparse or self._shift is not None or self._weights is not None:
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

    def _suits_native_dense(self, vectors: int = 1) -> bool:
        return self.dtype is np.float32 and native_dense.suits(self._block, vectors)

    def _converted(self) -> native_dense.Dense:
        return native_dense.Dense(self._block, self._shift, self._weights)

    def _moved(self, x: Array) -> Array | None:
        """What the offset takes from each row of A x."""
        if self._offset is None:
            return None
        return np.asarray(self._offset @ x.astype(self.dtype, copy=False), self.dtype)

    def _operand(self, x: Array) -> Array:
        """In the memory order that multiplies fastest."""
        return np.asarray(x, self.dtype, "F" if x.shape[1] <= _FEW and not self.is_sparse else "C")

    def _back(self, piece: Block, y: Array) -> Array:
        return np.asarray(piece.T @ y if self.is_sparse else (y.T @ piece).T)

    def _pieces(self, entries: int) -> Iterator[tuple[slice, Block]]:
        if self.is_sparse:
            yield slice(0, self.shape[0]), self._block
            return
        buffer = None
        for rows in tiles(self._block, entries):
            if buffer is None:
                buffer = np.empty((rows.stop, self.shape[1]), self.dtype)
            yield rows, self._convert(rows, buffer[: rows.stop - rows.start])

    def _convert(self, rows: slice | Array, out: Array | None) -> Array:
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

    def _without_offset(self, total: Array, y: Array) -> Array:
        if self._offset is not None:
            sums = np.ones(len(y), self.dtype) @ y
            offset = self._offset.astype(self.dtype)
            if total.flags.f_contiguous:
                skinny.add_combined(total.T, -sums[:, None], offset[None])
            else:
                total -= np.outer(offset, sums)
        return total

    def _prepare_sparse(self) -> None:
        """A mean can cancel the signal only in a column that is mostly filled. Those are centred
        outright, which at most doubles their entries; the rest stay sparse."""
        block, shift, filled = self._block, np.zeros(0), np.arange(0)
        if self._shift is not None:
            shift = self._shift
            filled = np.flatnonzero(2 * native_sparse.column_counts(block) > self.shape[0])
            self._offset = shift * (1 if self._weights is None else self._weights)
            self._offset[filled] = 0
        self._block = native_sparse.shifted(block, filled, shift, self._weights, self.dtype)


def less(block: Block, origin: Array) -> Block:
    """Each row less `origin`. A sparse block is filled only where that is not zero."""
    if not sp.issparse(block):
        return block - origin
    filled, rows = np.flatnonzero(origin), block.shape[0]
    starts = np.arange(rows + 1) * len(filled)
    parts = (np.tile(origin[filled], rows), np.tile(filled, rows), starts)
    return block.astype(np.float64) - sp.csr_array(parts, shape=block.shape)


def _tile_entries(vectors: Array) -> int:
    """With few vectors, BLAS is quickest on products small enough that it does not repack them."""
    return 60_000 if vectors.shape[1] <= _FEW else 1 << 17


def _take(block: Array, rows: Array) -> Array:
    """`take` is the quicker, but would first copy a block that is not in row order."""
    return block.take(rows, axis=0) if block.flags.c_contiguous else block[rows]
