"""The steps that sum a share's normal equations, fold by fold, in one pass."""

import functools
from collections.abc import Iterator

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.methods.kernels.features import FeatureMap
from thinwire_common.methods.kernels.functions import KernelRangeError
from thinwire_common.methods.kernels.linear import WithLinear
from thinwire_common.methods.kernels.scatter import Scatter, as_triangle, encode_scatter
from thinwire_common.numerics import hashing
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.wire import codec
from thinwire_data.targets import target_numbers, target_texts
from thinwire_server.session import Session
from thinwire_server.steps.kernels.mapped import Mapped, row_kernel
from thinwire_server.steps.registry import answers


@answers(pb.NormalEquations)
def normal_equations(session: Session, step: pb.NormalEquations) -> pb.RidgeSums:
    texts, count = target_texts(session.shard.table), max(step.folds, 1)
    classes, targets = _classes(texts) if step.classify else ([], _numbers(session, texts))
    totals = _sums(session, step, count, targets, len(classes) if step.classify else None)
    return pb.RidgeSums(folds=map(encode_scatter, totals), classes=codec.encode_labels(classes))


@answers(pb.SumFeatures)
def sum_features(session: Session, step: pb.SumFeatures) -> Matrices:
    """A fault that the caller could provoke spoils the sum, since a refusal would name the site."""
    texts, classes, is_listed = target_texts(session.shard.table), None, True
    if step.classes:
        places = dict(zip(codec.decode_labels(step.spellings), step.classes, strict=False))
        targets = np.array([places.get(text, 0) for text in texts], np.int64)
        classes, is_listed = max(step.classes) + 1, places.keys() >= set(texts)
    else:
        targets = _numbers(session, texts)
    width = step.features.size + step.linear_size + (classes or 1)
    try:
        total: Scatter | None = _sums(session, step, 1, targets, classes)[0]
    except KernelRangeError:
        if session.site.is_local:
            raise
        total = None
    if total is None or not is_listed:
        total = Scatter(1, np.full(width, np.nan), np.zeros((width, width)))
    session.keep(total)
    return Matrices(matrices=[session.cover(total.count * total.mean).message])


@answers(pb.ScatterFeatures)
def scatter_features(session: Session, step: pb.ScatterFeatures) -> Matrices:
    total = session.recall(Scatter)
    shape = 1, len(total.mean)
    gram = total.gram_about(codec.decode(step.mean, shape)[0])
    if step.HasField("lengths"):
        term = as_triangle(gram, codec.decode(step.lengths, shape)[0])
    else:
        term = gram.diagonal().copy()
    return Matrices(matrices=[session.cover(term).message])


def _sums(
    session: Session,
    step: pb.NormalEquations | pb.SumFeatures,
    count: int,
    targets: Array,
    classes: int | None,
) -> list[Scatter]:
    """For each of `count` folds. With `classes`, each target is the number of one."""
    share, size = session.share, step.features.size + step.linear_size
    features = FeatureMap(row_kernel(share, step.kernel), step.features, step.seed)
    width = size + (1 if classes is None else classes)
    limits.check_shape(count * width, width)
    folds = fold_of(share.first_row + np.arange(len(targets)), count, step.seed)
    _guard(session, folds, size, None if classes is None else targets)
    indicators = None if classes is None else np.arange(classes)

    def work(block: Array, start: int) -> list[Scatter]:
        span = slice(start, start + len(block))
        own = targets[span, None] if indicators is None else targets[span, None] == indicators
        joined = np.hstack([block, own])
        return [Scatter.of(joined[folds[span] == fold]) for fold in range(count)]

    images = Mapped(share.source, WithLinear(features, step.linear_size), size)
    totals, checkpoint = [Scatter.empty(width)] * count, session.checkpoint()
    for part in images.reduce_blocks(work, _merged):
        checkpoint()
        totals = _add(totals, part)
    return totals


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


def _numbers(session: Session, texts: list[str]) -> Array:
    may_quote = not (session.site.withholds_raw or session.masked)
    return target_numbers(texts, session.shard.table.origin, may_quote)


def _classes(texts: list[str]) -> tuple[list[str], Array]:
    index = {name: position for position, name in enumerate(sorted(set(texts)))}
    limits.check("the number of classes", len(index), limits.CLASSES)
    return list(index), np.array([index[text] for text in texts], np.int64)


def _guard(session: Session, folds: Array, size: int, classes: Array | None) -> None:
    """A Hessian of few rows gives their span away, and a class's right-hand side is its mean."""
    if len(folds) and np.unique(folds, return_counts=True)[1].min() <= size:
        session.reveal(f"the Hessian of no more rows than its {size:,} features (--size)")
    if classes is not None and 1 in np.unique([folds, classes], axis=1, return_counts=True)[1]:
        session.reveal("the features of a row that is alone in its class and fold (--folds)")
