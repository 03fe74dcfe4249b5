"""A share whose rows are seen through a feature map, and its normal equations."""

from collections.abc import Callable
from typing import Any

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import RefusedError
from thinwire_common.methods.kernels.features import FeatureMap
from thinwire_common.methods.kernels.scatter import encode_scatter
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Done
from thinwire_common.wire import codec
from thinwire_data.mapped import Mapped, row_kernel
from thinwire_data.shard import Shard
from thinwire_data.share import Share
from thinwire_data.sources.memory import InMemory
from thinwire_data.sums.features import numbers, scatters
from thinwire_data.table import Table
from thinwire_data.targets import target_texts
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


@answers(pb.NormalEquations)
def normal_equations(session: Session, step: pb.NormalEquations) -> pb.RidgeSums:
    """The share's own, whose factors keep more digits than a sum of them could."""
    texts, count = target_texts(session.shard.table), max(step.folds, 1)
    classes, targets = _classes(texts) if step.classify else ([], numbers(session, texts))
    totals = scatters(session, step, count, targets, len(classes) if step.classify else None)
    return pb.RidgeSums(folds=map(encode_scatter, totals), classes=codec.encode_labels(classes))


def _classes(texts: list[str]) -> tuple[list[str], Array]:
    index = {name: position for position, name in enumerate(sorted(set(texts)))}
    limits.check("the number of classes", len(index), limits.CLASSES)
    return list(index), np.array([index[text] for text in texts], np.int64)
