"""A share whose rows are seen through a feature map."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from thinwire_common.arrays import Array, Block
from thinwire_common.errors import RefusedError
from thinwire_common.methods.kernels.features import FeatureMap
from thinwire_common.methods.kernels.functions import RowKernel, check_kernel, slices
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Done
from thinwire_data.shard import Shard
from thinwire_data.share import Share
from thinwire_data.sources.memory import InMemory
from thinwire_data.table import BlockSource, Table
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers

T = TypeVar("T")

_BLOCK_ENTRIES = 1 << 22
# The images of a shard in memory are kept up to this size, and recomputed in each pass beyond it.
_KEPT_ENTRIES = 1 << 25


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


def mapped_share(session: Session, function: Callable[[Block], Array], width: int) -> Share:
    share, checkpoint = session.share, session.checkpoint()
    images: Any = Mapped(share.source, function, width)
    if isinstance(share.shard.source, InMemory) and share.shape[0] * width <= _KEPT_ENTRIES:
        kept = np.empty(images.shape)
        for start, block in images.map_blocks(lambda block, start: (start, block)):
            checkpoint()
            kept[start : start + len(block)] = block
        images = kept
    shard = Shard(Table(images, f"the features of {share.shard.table.origin}"))
    result = Share(shard, shard.source, checkpoint)
    result.first_row, result.centres_itself = share.first_row, True
    return result


@answers(pb.MapToFeatures)
def map_to_features(session: Session, step: pb.MapToFeatures) -> Done:
    if session.masked and (step.kernel.name != "rbf" or session.masked.partition != "rows"):
        # Others can overflow, and the refusal would tell how large this site's rows are.
        raise RefusedError("under masks, only stacked rows become features, and only bounded ones")
    features = FeatureMap(row_kernel(session.share, step.kernel), step.features, step.seed)
    session.placed = mapped_share(session, features, step.features.size)
    session.placed.centres_itself = not session.masked  # a site's own mean is not a sum
    return Done()
