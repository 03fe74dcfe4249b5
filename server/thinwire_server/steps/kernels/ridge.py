"""A share's own normal equations, whose factors keep more digits than a sum of them could."""

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.methods.kernels.scatter import encode_scatter
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.wire import codec
from thinwire_data.sums.features import numbers, scatters
from thinwire_data.targets import target_texts
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers


@answers(pb.NormalEquations)
def normal_equations(session: Session, step: pb.NormalEquations) -> pb.RidgeSums:
    texts, count = target_texts(session.shard.table), max(step.folds, 1)
    classes, targets = _classes(texts) if step.classify else ([], numbers(session, texts))
    totals = scatters(session, step, count, targets, len(classes) if step.classify else None)
    return pb.RidgeSums(folds=map(encode_scatter, totals), classes=codec.encode_labels(classes))


def _classes(texts: list[str]) -> tuple[list[str], Array]:
    index = {name: position for position, name in enumerate(sorted(set(texts)))}
    limits.check("the number of classes", len(index), limits.CLASSES)
    return list(index), np.array([index[text] for text in texts], np.int64)
