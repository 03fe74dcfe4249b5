"""What every kind of centred block does, worked out from dense tiles of its rows."""

import abc
import functools
import operator
from collections.abc import Iterator

import numpy as np

from thinwire_common.arrays import Array, Block, Precision, dense
from thinwire_common.native import gram as native_gram
from thinwire_common.native import skinny
from thinwire_common.native.operands import Operands
from thinwire_data.sources.memory import tiles

_FEW = 16
_CACHED_ROWS = 1024


class Centred(abc.ABC):
    """(block - shift) * weights. Operands and results hold their vectors as columns.

    A kind of block gives its tiles, and adds the quicker ways that it has.
    """

    def __init__(self, shape: tuple[int, int], dtype: Precision) -> None:
        self.shape, self.dtype = shape, dtype
        # What is still to be subtracted from every row of the tiles.
        self._offset: Array | None = None

    @abc.abstractmethod
    def _tile(self, rows: slice | Array, out: Array | None = None) -> Array:
        """These rows, but for the offset. It may use `out`."""

    def defer(self, shift: Array, weights: Array | None) -> None:
        """Take a further shift from results, and not from the rows."""
        shift = shift * (1 if weights is None else weights)
        self._offset = shift if self._offset is None else self._offset + shift

    def times(self, x: Array) -> Array:
        x = self._operand(x)
        parts = [piece @ x for _, piece in self._pieces(_tile_entries(x))]
        result = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if (moved := self._moved(x)) is not None:
            result -= moved
        return np.asarray(result)

    def transposed_times(self, y: Array) -> Array:
        y = np.ascontiguousarray(y, self.dtype)
        terms = (self._back(piece, y[rows]) for rows, piece in self._pieces(_tile_entries(y)))
        return self._without_offset(functools.reduce(operator.iadd, terms), y)

    def gram_times(self, x: Array) -> tuple[Array, Array]:
        """A x and A^T A x, converting each piece once."""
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
        parts = (np.vecdot(tile, tile) for _, tile in self.explicit(1 << 17))
        return np.concatenate([np.zeros(0), *parts])

    def sketched(self, left: Block | None, right: Block | None) -> Array:
        """left @ A @ right.T for two sketches, sparse or dense. None is the identity."""
        if right is not None or left is None or isinstance(left, np.ndarray):
            return self._sketched_in_pieces(left, right)
        return self._hashed(left)

    def explicit(self, entries: int = 1 << 21) -> Iterator[tuple[slice, Array]]:
        """Dense tiles with nothing left implicit. Each is valid until the next is taken."""
        for rows in tiles(self, entries):
            tile = self._tile(rows)
            yield rows, tile if self._offset is None else tile - self._offset.astype(self.dtype)

    def gathered(self, left: Block) -> Array:
        """left @ A for a CSR sketch, a row of the result at a time."""
        result = np.zeros((left.shape[0], self.shape[1]), self.dtype)
        counts = np.diff(left.indptr)
        for count in np.unique(counts[counts > 0]).tolist():
            alike, height = (
                np.flatnonzero(counts == count),
                (1 << 17) // (count * self.shape[1] or 1),
            )
            for rows in np.split(alike, range(height + 1, len(alike), height + 1)):
                entries = left.indptr[rows, None] + np.arange(count)
                tile = self._tile(left.indices[entries].ravel())
                signs = left.data[entries].astype(self.dtype)[:, None]
                result[rows] = (signs @ tile.reshape(len(rows), count, self.shape[1]))[:, 0]
        return self._less_sketched_offset(result, left, None)

    def _hashed(self, left: Block) -> Array:
        """left @ A for a sparse sketch."""
        # Adding into a large result would miss the cache, so its rows are made one by one.
        if left.shape[0] > _CACHED_ROWS:
            return self.gathered(left.tocsr())
        return self._scattered(left)

    def _scattered(self, left: Block) -> Array:
        return self._sketched_in_pieces(left, None)

    def _sketched_in_pieces(self, left: Block | None, right: Block | None) -> Array:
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

    def _forward(self, x: Array, and_back: bool) -> Operands:
        return Operands.forward(self.shape, x, self._moved(x), and_back, self.dtype)

    def _moved(self, x: Array) -> Array | None:
        """What the offset takes from each row of A x."""
        if self._offset is None:
            return None
        return np.asarray(self._offset @ x.astype(self.dtype, copy=False), self.dtype)

    def _operand(self, x: Array) -> Array:
        """In the memory order that multiplies fastest."""
        return np.asarray(x, self.dtype, "F" if x.shape[1] <= _FEW else "C")

    def _back(self, piece: Block, y: Array) -> Array:
        return np.asarray((y.T @ piece).T)

    def _pieces(self, entries: int) -> Iterator[tuple[slice, Block]]:
        buffer = None
        for rows in tiles(self, entries):
            if buffer is None:
                buffer = np.empty((rows.stop, self.shape[1]), self.dtype)
            yield rows, self._tile(rows, buffer[: rows.stop - rows.start])

    def _without_offset(self, total: Array, y: Array) -> Array:
        if self._offset is not None:
            sums = np.ones(len(y), self.dtype) @ y
            offset = self._offset.astype(self.dtype)
            if total.flags.f_contiguous:
                skinny.add_combined(total.T, -sums[:, None], offset[None])
            else:
                total -= np.outer(offset, sums)
        return total


def _tile_entries(vectors: Array) -> int:
    """With few vectors, BLAS is quickest on products small enough that it does not repack them."""
    return 60_000 if vectors.shape[1] <= _FEW else 1 << 17
