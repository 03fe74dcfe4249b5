"""A block of rows, centred and scaled as it is used, so that no whole copy is made."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block
from thinwire_server.blocks import dense, tiles

Precision = type[np.floating[Any]]


class Centred:
    """(block - shift) * weights. Operands and results hold their vectors as columns."""

    def __init__(
        self, block: Block, shift: Array | None, weights: Array | None, dtype: Precision
    ) -> None:
        self.shape: tuple[int, int] = block.shape
        self.dtype = dtype
        self.is_sparse: bool = sp.issparse(block)
        self._block, self._shift, self._weights = block, shift, weights
        # What is still to be subtracted from every row of the pieces.
        self._offset: Array | None = None
        if self.is_sparse:
            self._prepare_sparse()
        elif shift is not None and np.can_cast(block.dtype, dtype) and dtype is np.float32:
            self._shift = shift.astype(np.float32)
            self._offset = (shift - self._shift) * (1 if weights is None else weights)

    def times(self, x: Array) -> Array:
        x = np.ascontiguousarray(x, self.dtype)
        parts = [piece @ x for _, piece in self._pieces()]
        result = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if self._offset is not None:
            result -= (self._offset @ x).astype(self.dtype)
        return np.asarray(result)

    def transposed_times(self, y: Array) -> Array:
        y = np.ascontiguousarray(y, self.dtype)
        total = sum(piece.T @ y[rows] for rows, piece in self._pieces())
        return self._without_offset(np.asarray(total), y)

    def gram_times(self, x: Array) -> tuple[Array, Array]:
        """A x and A^T A x, converting each piece once."""
        x = np.ascontiguousarray(x, self.dtype)
        moved = None if self._offset is None else (self._offset @ x).astype(self.dtype)
        parts, total = [], np.zeros(0)
        for _, piece in self._pieces():
            parts.append(piece @ x)
            if moved is not None:
                parts[-1] -= moved
            term = piece.T @ parts[-1]
            total = np.add(total, term, out=total) if len(parts) > 1 else term
        y = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return y, self._without_offset(total, y)

    def gram(self) -> Array:
        total = np.zeros((self.shape[1], self.shape[1]))
        for _, piece in self._pieces(1 << 21):
            total += dense(piece.T @ piece)
        if self._offset is not None:
            sums = self.transposed_times(np.ones((self.shape[0], 1)))[:, 0]
            cross = np.outer(self._offset, sums + self.shape[0] * self._offset / 2)
            total -= cross + cross.T
        return total

    def sketched(self, left: Block | None, right: Block | None) -> Array:
        """left @ A @ right.T for two sketches, sparse or dense. None is the identity."""
        height = self.shape[0] if left is None else left.shape[0]
        result = np.zeros((height, self.shape[1] if right is None else right.shape[0]))
        for rows, piece in self._pieces(1 << 22):
            piece = piece if right is None else piece @ right.T
            if left is None:
                result[rows] = dense(piece)
            else:
                result += dense(left[:, rows] @ piece)
        if self._offset is not None:
            ones = np.ones(self.shape[0])
            result -= np.outer(
                ones if left is None else left @ ones,
                self._offset if right is None else right @ self._offset,
            )
        return result

    def explicit(self, entries: int = 1 << 21) -> Iterator[tuple[slice, Array]]:
        """Dense tiles with nothing left implicit. Each is valid until the next is taken."""
        for rows in tiles(self._block, entries):
            tile = self._block[rows].toarray() if self.is_sparse else self._convert(rows, None)
            yield rows, tile if self._offset is None else tile - self._offset.astype(self.dtype)

    def _pieces(self, entries: int = 1 << 17) -> Iterator[tuple[slice, Block]]:
        if self.is_sparse:
            yield slice(0, self.shape[0]), self._block
            return
        buffer = None
        for rows in tiles(self._block, entries):
            if buffer is None:
                buffer = np.empty((rows.stop, self.shape[1]), self.dtype)
            yield rows, self._convert(rows, buffer[: rows.stop - rows.start])

    def _convert(self, rows: slice, out: Array | None) -> Array:
        tile: Array = self._block[rows]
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
            total -= np.outer(self._offset.astype(self.dtype), sums)
        return total

    def _prepare_sparse(self) -> None:
        """A mean can cancel the signal only in a column that is mostly filled. Those are centred
        outright, which at most doubles their entries; the rest stay sparse."""
        block, (rows, columns) = self._block, self.shape
        if self._shift is not None:
            filled = np.flatnonzero(2 * np.bincount(block.indices, minlength=columns) > rows)
            self._offset = self._shift.copy()
            self._offset[filled] = 0
            if len(filled):
                starts = np.arange(rows + 1) * len(filled)
                parts = (np.tile(self._shift[filled], rows), np.tile(filled, rows), starts)
                block = block.astype(np.float64) - sp.csr_array(parts, shape=self.shape)
        data = block.data
        if self._weights is not None:
            data = data * self._weights[block.indices]
            self._offset = None if self._offset is None else self._offset * self._weights
        parts = (data.astype(self.dtype, copy=False), block.indices, block.indptr)
        self._block = sp.csr_array(parts, shape=self.shape)
