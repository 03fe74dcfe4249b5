"""A share whose rows are seen through a feature map."""

from collections.abc import Callable
from typing import Any

import numpy as np

from thinwire_common.arrays import Array, Block
from thinwire_common.errors import RefusedError
from thinwire_common.methods.kernels.features import FeatureMap
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Done
from thinwire_data.mapped import Mapped, row_kernel
from thinwire_data.shard import Shard
from thinwire_data.share import Share
from thinwire_data.sources.memory import InMemory
from thinwire_data.table import Table
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers

# The images of a shard in memory are kept up to this size, and recomputed in each pass beyond it.
_KEPT_ENTRIES = 1 << 25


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
