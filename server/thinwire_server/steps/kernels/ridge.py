"""The step that sums a share's normal equations, fold by fold, in one pass."""

import functools
from collections.abc import Iterator

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.kernels.features import FeatureMap
from thinwire_common.methods.kernels.scatter import Scatter, encode_scatter
from thinwire_common.numerics import hashing
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.wire import codec
from thinwire_data.table import Table
from thinwire_data.targets import target_numbers
from thinwire_server.session import Session
from thinwire_server.steps.kernels.mapped import Mapped, row_kernel
from thinwire_server.steps.registry import answers

_MOST_CLASSES = 4096


@answers(pb.NormalEquations)
def normal_equations(session: Session, step: pb.NormalEquations) -> pb.RidgeSums:
    share, size, count = session.share, step.features.size, max(step.folds, 1)
    features = FeatureMap(row_kernel(share, step.kernel), step.features, step.seed)
    texts = _target(session.shard.table)
    origin, quote = session.shard.table.origin, not session.site.withholds_raw
    classes, targets = (
        _classes(texts) if step.classify else ([], target_numbers(texts, origin, quote))
    )
    width = size + (len(classes) if step.classify else 1)
    limits.check_shape(count * width, width)
    folds = fold_of(share.first_row + np.arange(len(texts)), count, step.seed)
    _guard(session, folds, size, targets if step.classify else None)
    indicators = np.arange(len(classes)) if step.classify else None

    def work(block: Array, start: int) -> list[Scatter]:
        span = slice(start, start + len(block))
        own = targets[span, None] if indicators is None else targets[span, None] == indicators
        joined = np.hstack([block, own])
        return [Scatter.of(joined[folds[span] == fold]) for fold in range(count)]

    totals, checkpoint = [Scatter.empty(width)] * count, session.checkpoint()
    for part in Mapped(share.source, features, size).reduce_blocks(work, _merged):
        checkpoint()
        totals = _add(totals, part)
    return pb.RidgeSums(folds=map(encode_scatter, totals), classes=codec.encode_labels(classes))


def fold_of(rows: Array, folds: int, seed: int) -> Array:
    """Each run of `folds` rows is dealt out from a random start, so that folds are level in size
    and follow no period in the data."""
    starts = hashing.words(hashing.derive(seed, "folds"), rows // folds)[:, 0] % np.uint64(folds)
    return np.asarray((rows + starts.astype(np.int64)) % folds)


def _add(one: list[Scatter], other: list[Scatter]) -> list[Scatter]:
    return [a + b for a, b in zip(one, other, strict=True)]


def _merged(parts: Iterator[list[Scatter]]) -> list[list[Scatter]]:
    first = next(parts, None)
    return [] if first is None else [functools.reduce(_add, parts, first)]


def _target(table: Table) -> list[str]:
    rows = table.matrix.shape[0]
    if table.target is None and rows:
        raise InputError(f"{table.origin} has no target; name its column with --target, or pass y")
    if len(table.target or []) != rows:
        raise InputError(
            f"{table.origin} has {rows:,} rows and {len(table.target or []):,} targets"
        )
    return table.target or []


def _classes(texts: list[str]) -> tuple[list[str], Array]:
    index = {name: position for position, name in enumerate(sorted(set(texts)))}
    limits.check("the number of classes", len(index), _MOST_CLASSES)
    return list(index), np.array([index[text] for text in texts], np.int64)


def _guard(session: Session, folds: Array, size: int, classes: Array | None) -> None:
    """A Hessian of few rows gives their span away, and a class's right-hand side is its mean."""
    if len(folds) and np.unique(folds, return_counts=True)[1].min() <= size:
        session.reveal(f"the Hessian of no more rows than its {size:,} features (--size)")
    if classes is not None and 1 in np.unique([folds, classes], axis=1, return_counts=True)[1]:
        session.reveal("the features of a row that is alone in its class and fold (--folds)")
