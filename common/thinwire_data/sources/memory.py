"""Block sources over data in memory, and over another source laid out anew."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block
from thinwire_data.table import BlockSource

T = TypeVar("T")

_BLOCK_ENTRIES = 1 << 24
_BLOCK_ROWS = 1 << 17


@dataclass(frozen=True)
class InMemory:
    """Dense blocks are views, so a pass copies nothing. A sparse matrix is one block."""

    matrix: Block
    least_rows: int = 64

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.matrix.shape[0]), int(self.matrix.shape[1])

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = self.matrix.dtype
        return dtype

    def map_blocks(self, work: Callable[[Block, int], T]) -> Iterator[T]:
        rows, columns = self.shape
        if sp.issparse(self.matrix):
            if rows:
                yield work(self.matrix, 0)
            return
        height = max(min(_BLOCK_ENTRIES // max(columns, 1), _BLOCK_ROWS), self.least_rows)
        for start in range(0, rows, height):
            yield work(self.matrix[start : start + height], start)


@dataclass(frozen=True)
class MovedColumns:
    """Column j of `source` becomes column `positions[j]` of `width`; -1 leaves it out."""

    source: BlockSource
    positions: Array
    width: int
    lacking: float = 0.0  # the value in a column that `source` does not fill

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0], self.width

    @property
    def dtype(self) -> np.dtype[Any]:
        return _holding(self.source.dtype, self.lacking)

    def map_blocks(self, work: Callable[[Block, int], T]) -> Iterator[T]:
        positions, width, lacking = self.positions, self.width, self.lacking
        return self.source.map_blocks(
            lambda block, start: work(move_columns(block, positions, width, lacking), start)
        )


def move_columns(block: Block, positions: Array, width: int, lacking: float = 0.0) -> Block:
    kept = np.flatnonzero(positions >= 0)
    if sp.issparse(block):
        block = block if len(kept) == len(positions) else block[:, kept]
        indices = positions[kept].astype(block.indices.dtype)[block.indices]
        moved = sp.csr_array((block.data, indices, block.indptr), shape=(block.shape[0], width))
        return moved.sorted_indices()
    moved = np.zeros((len(block), width), _holding(block.dtype, lacking))
    if lacking:
        moved[:] = lacking
    moved[:, positions[kept]] = block[:, kept]
    return moved


def move_rows(block: Block, positions: Array, height: int, lacking: float = 0.0) -> Block:
    moved = move_columns(
        sp.csr_array(block.T) if sp.issparse(block) else block.T, positions, height, lacking
    )
    return sp.csr_array(moved.T) if sp.issparse(block) else np.ascontiguousarray(moved.T)


def _holding(dtype: np.dtype[Any], value: float) -> np.dtype[Any]:
    return np.dtype(np.float64) if value and dtype.kind != "f" else dtype


def tiles(block: Block, entries: int = 1 << 17) -> Iterator[slice]:
    """Row ranges small enough to stay in cache while they are converted and multiplied."""
    rows, columns = block.shape
    height = max(entries // max(columns, 1), min(64, (1 << 24) // max(columns, 1)), 1)
    return (slice(start, min(start + height, rows)) for start in range(0, rows, height))
