"""Rows as they are seen through a feature map."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from thinwire_common.arrays import Array, Block
from thinwire_common.methods.kernels.functions import RowKernel, check_kernel, slices
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_data.share import Share
from thinwire_data.sources.memory import InMemory
from thinwire_data.table import BlockSource

T = TypeVar("T")

_BLOCK_ENTRIES = 1 << 22


@dataclass(frozen=True)
class Mapped:
    """`function` of the rows of `source`, in blocks that stay small however wide the image is."""

    source: BlockSource
    function: Callable[[Block], Array]
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0], self.width

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float64)

    def map_blocks(self, work: Callable[[Block, int], T]) -> Iterator[T]:
        return self.reduce_blocks(work, list)

    def reduce_blocks(
        self, work: Callable[[Block, int], T], reduce: Callable[[Iterator[T]], list[T]]
    ) -> Iterator[T]:
        """`reduce` may merge the results from one block of the source, which travel together."""
        function, height = self.function, max(_BLOCK_ENTRIES // self.width, 1)

        def results(block: Block, start: int) -> Iterator[T]:
            for span in slices(block.shape[0], height):
                yield work(function(block[span]), start + span.start)

        if isinstance(self.source, InMemory):
            yield from results(self.source.matrix, 0)
            return
        for batch in self.source.map_blocks(lambda block, start: reduce(results(block, start))):
            yield from batch


def row_kernel(share: Share, kernel: pb.Kernel) -> RowKernel:
    """With the centring and scaling that earlier steps gave the share."""
    check_kernel(kernel)
    if share.weights is None:
        return RowKernel(kernel)
    # A weight of zero marks a constant column, which centring has emptied.
    return RowKernel(kernel, share.shift(), 1 / np.where(share.weights > 0, share.weights, 1))
