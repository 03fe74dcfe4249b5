"""A function of each block of a source, applied now or on each pass."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Block
from thinwire_data.sources.memory import InMemory, MovedColumns
from thinwire_data.table import BlockSource

T = TypeVar("T")

BlockFunction = Callable[[Block, int], Block]


@dataclass(frozen=True)
class Converted:
    source: BlockSource
    function: BlockFunction
    shape: tuple[int, int]
    dtype: np.dtype[Any]

    def map_blocks(self, work: Callable[[Block, int], T]) -> Iterator[T]:
        function = self.function
        return self.source.map_blocks(lambda block, start: work(function(block, start), start))


def converted(
    source: BlockSource, function: BlockFunction, width: int, dtype: np.dtype[Any]
) -> Block | BlockSource:
    return gathered_if_held(Converted(source, function, (source.shape[0], width), dtype))


def gathered_if_held(lazy: Converted) -> Block | BlockSource:
    """A matrix if its source is in memory; data on disk or in Dask stays there."""
    inner = lazy.source.source if isinstance(lazy.source, MovedColumns) else lazy.source
    return gathered(lazy) if isinstance(inner, InMemory) else lazy


def gathered(source: BlockSource) -> Block:
    """The whole matrix."""
    matrix, sparse_parts = None, []
    for block, start in source.map_blocks(lambda block, start: (block, start)):
        if block.shape[0] == source.shape[0]:
            return block
        if sp.issparse(block):
            sparse_parts.append(block)
        else:
            matrix = np.empty(source.shape, source.dtype) if matrix is None else matrix
            matrix[start : start + len(block)] = block
    if sparse_parts:
        return sp.vstack(sparse_parts, "csr")
    return np.zeros(source.shape, source.dtype) if matrix is None else matrix
