"""The sums of a share's features and targets, fold by fold, in one pass."""

import functools
from collections.abc import Iterator

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.mentions import opt
from thinwire_common.methods.kernels.features import FeatureMap, WithLinear
from thinwire_common.methods.kernels.functions import KernelRangeError
from thinwire_common.methods.kernels.scatter import Scatter, as_triangle
from thinwire_common.numerics import hashing
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.wire import codec
from thinwire_data.mapped import Mapped, row_kernel
from thinwire_data.sums.declaration import ALL_ROWS, Exact, Form, Reads, Rounded, statistic
from thinwire_data.sums.site_view import SiteView
from thinwire_data.targets import target_numbers, target_texts


@statistic(
    reads=Reads.SHARE,
    takes_gaps=False,
    form=Form.OF_WHOLE_ROWS,
    tasks=frozenset({"ridge"}),
    rows_behind=ALL_ROWS,
    gives=lambda request: Exact((1, _width(request))),
)
def feature_sums(site: SiteView, request: pb.SumFeatures) -> Array:
    """A fault that the caller could provoke spoils the sum, since a refusal would name the site."""
    texts, classes, is_listed = target_texts(site.shard.table), None, True
    if request.classes:
        places = dict(zip(codec.decode_labels(request.spellings), request.classes, strict=False))
        targets = np.array([places.get(text, 0) for text in texts], np.int64)
        classes, is_listed = max(request.classes) + 1, places.keys() >= set(texts)
    else:
        targets = numbers(site, texts)
    try:
        total: Scatter | None = scatters(site, request, 1, targets, classes)[0]
    except KernelRangeError:
        if site.is_local:
            raise
        total = None
    if total is None or not is_listed:
        width = _width(request)
        total = Scatter(1, np.full(width, np.nan), np.zeros((width, width)))
    site.keep(total)
    return total.count * total.mean


@statistic(
    reads=Reads.SHARE,
    takes_gaps=False,
    form=Form.OF_WHOLE_ROWS,
    tasks=frozenset({"ridge"}),
    rows_behind=ALL_ROWS,
    gives=lambda request: (
        Rounded((1, None)) if request.HasField("lengths") else Exact((1, request.mean.columns))
    ),
)
def feature_scatter(site: SiteView, request: pb.ScatterFeatures) -> Array:
    total = site.recall(Scatter)
    shape = 1, len(total.mean)
    gram = total.gram_about(codec.decode(request.mean, shape)[0])
    if request.HasField("lengths"):
        return as_triangle(gram, codec.decode(request.lengths, shape)[0])
    return gram.diagonal().copy()


def _width(request: pb.SumFeatures) -> int:
    return request.features.size + request.linear_size + max(request.classes, default=0) + 1


def scatters(
    site: SiteView,
    step: pb.NormalEquations | pb.SumFeatures,
    count: int,
    targets: Array,
    classes: int | None,
) -> list[Scatter]:
    """For each of `count` folds. With `classes`, each target is the number of one."""
    share, size = site.share, step.features.size + step.linear_size
    features = FeatureMap(row_kernel(share, step.kernel), step.features, step.seed)
    width = size + (1 if classes is None else classes)
    limits.check_shape(count * width, width)
    folds = fold_of(share.first_row + np.arange(len(targets)), count, step.seed)
    _guard(site, folds, size, None if classes is None else targets)
    indicators = None if classes is None else np.arange(classes)

    def work(block: Array, start: int) -> list[Scatter]:
        span = slice(start, start + len(block))
        own = targets[span, None] if indicators is None else targets[span, None] == indicators
        joined = np.hstack([block, own])
        return [Scatter.of(joined[folds[span] == fold]) for fold in range(count)]

    images = Mapped(share.source, WithLinear(features, step.linear_size), size)
    totals, checkpoint = [Scatter.empty(width)] * count, site.checkpoint()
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


def numbers(site: SiteView, texts: list[str]) -> Array:
    may_quote = not (site.withholds_raw or site.masked_partition)
    return target_numbers(texts, site.shard.table.origin, may_quote)


def _guard(site: SiteView, folds: Array, size: int, classes: Array | None) -> None:
    """A Hessian of few rows gives their span away, and a class's right-hand side is its mean."""
    if len(folds) and np.unique(folds, return_counts=True)[1].min() <= size:
        site.reveal(f"the Hessian of no more rows than its {size:,} features ({opt.size})")
    if classes is not None and 1 in np.unique([folds, classes], axis=1, return_counts=True)[1]:
        site.reveal(f"the features of a row that is alone in its class and fold ({opt.folds})")
