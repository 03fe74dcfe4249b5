"""The sums of Lloyd's iteration. Which row is in which cluster stays at the site."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods import clustering
from thinwire_common.methods.subsets import coding
from thinwire_common.numerics import linalg
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire import codec
from thinwire_data.centred import Centred, centred
from thinwire_data.sources.memory import InMemory
from thinwire_data.sums.declaration import (
    COLUMNS,
    Count,
    Exact,
    Form,
    Output,
    Reads,
    Rounded,
    RowsBehind,
    statistic,
)
from thinwire_data.sums.site_view import SiteView

T = TypeVar("T")

LONE_ROW = "a row that is alone in its cluster"
_CACHED_ENTRIES = 1 << 25


@dataclass(frozen=True)
class Subspace:
    """Rows are clustered by their coordinates in `basis`."""

    basis: Array
    coordinates: Array | None  # if they are few enough to keep


@dataclass(frozen=True)
class _Centres:
    values: Array


def _outputs(request: pb.SumClusters) -> tuple[Output, ...]:
    k = request.move.columns
    costs = Exact((1, k if request.for_start and not request.lift else 1))
    return (
        Count((2, k), per_row=1),
        costs,
        Rounded((k, COLUMNS if request.lift else request.move.rows)),
    )


@statistic(
    reads=Reads.SHARE,
    takes_gaps=False,
    form=Form.OF_WHOLE_ROWS,
    tasks=frozenset({"kmeans"}),
    rows_behind=RowsBehind(lambda terms: terms[0][1], LONE_ROW),
    gives=_outputs,
)
def cluster_sums(site: SiteView, request: pb.SumClusters) -> tuple[Array, Array, Array]:
    """Moves the centres, and gives the clusters' sizes, their cost and their sums."""
    if request.for_start and not site.masked_partition:  # it would be a withheld row's distance
        raise InputError("only in a masked run has each cluster a cost of its own")
    if request.HasField("basis"):
        project(site, site.operand(request.basis))
    centres = moved(site, request.move)
    if request.for_start:
        site.forget(_Centres)
    if request.lift:
        sizes, sums, cost = lifted_sums(site, centres)
    else:
        sizes, sums, cost = sums_at(site, centres)
        sums -= sizes[:, None] * centres
    costs = _cluster_costs(site, centres) if request.for_start and not request.lift else [cost]
    counts = released(site, sizes)
    sums[counts == 0] = 0
    if request.HasField("unit_exponents"):
        exponents = codec.decode(request.unit_exponents, (1, sums.shape[1]))
        sums = np.ldexp(sums, -exponents.clip(-1100, 1100).astype(np.int32))
    return np.array([sizes, counts]), np.asarray(costs), sums


def project(site: SiteView, basis: Array) -> None:
    share = site.share
    if basis.shape[1] != share.shape[1] or not len(basis):
        raise InputError(f"a basis of shape {basis.shape} does not fit the share")
    is_held = isinstance(site.shard.source, InMemory)
    fits = is_held and share.shape[0] * len(basis) <= _CACHED_ENTRIES
    site.keep(Subspace(basis, share.times(basis) if fits else None))


def width_of(site: SiteView) -> int:
    subspace = site.find(Subspace)
    return len(subspace.basis) if subspace else site.share.shape[1]


def map_points(site: SiteView, work: Callable[[Centred, int], T]) -> Iterator[T]:
    """Over the rows as they are being clustered: projected, or not."""
    if (subspace := site.find(Subspace)) is None:
        return site.share.map(work)
    if subspace.coordinates is not None:
        source = InMemory(subspace.coordinates)
        return source.map_blocks(lambda block, start: work(_plain(block), start))
    basis = subspace.basis
    return site.share.map(lambda block, start: work(_plain(block.times(basis.T)), start))


def _plain(points: Array) -> Centred:
    return centred(points, None, None, np.float64)


def moved(site: SiteView, message: Matrix) -> Array:
    held = site.find(_Centres)
    move = coding.decode_centres(message, len(held.values) if held else None, width_of(site))
    if not len(move):
        raise InputError("there are no centres")
    return site.keep(_Centres(held.values + move if held else move)).values


def sums_at(site: SiteView, centres: Array) -> tuple[Array, Array, float]:
    """Each cluster's count and sum of rows, and the cost."""
    k, is_sparse = len(centres), is_sparse_at(site)

    def work(block: Centred, _: int) -> tuple[Array, Array, float]:
        labels, cost = assign(block, centres, is_sparse)
        return np.bincount(labels, minlength=k), _sums(block, labels, k), cost

    counts, sums, cost = np.zeros(k, np.int64), np.zeros_like(centres), 0.0
    for part in map_points(site, work):
        counts, sums, cost = counts + part[0], sums + part[1], cost + part[2]
    return counts, sums, whole_cost(site, cost)


def _cluster_costs(site: SiteView, centres: Array) -> Array:
    def work(block: Centred, _: int) -> Array:
        labels, costs = clustering.nearest(block.times(centres.T), centres), np.zeros(len(centres))
        for rows, tile in block.explicit(1 << 17):
            gaps = tile - centres[labels[rows]]
            costs += np.bincount(labels[rows], np.vecdot(gaps, gaps), len(centres))
        return costs

    return sum(map_points(site, work), np.zeros(len(centres)))


def lifted_sums(site: SiteView, centres: Array) -> tuple[Array, Array, float]:
    """As `sums_at`, of the unprojected rows. The projection ends."""
    basis, k, d = site.recall(Subspace).basis, len(centres), site.share.shape[1]
    limits.check_shape(k, d)
    site.forget(Subspace)
    site.forget(_Centres)

    def work(block: Centred, _: int) -> tuple[Array, Array]:
        labels = clustering.nearest(block.times(basis.T @ centres.T), centres)
        return np.bincount(labels, minlength=k), _sums(block, labels, k)

    counts, sums = np.zeros(k, np.int64), np.zeros((k, d))
    for part in site.share.map(work):
        counts, sums = counts + part[0], sums + part[1]
    means = sums / np.maximum(counts, 1)[:, None]
    cost = max(site.share.energy() - float(np.vdot(means, sums)), 0)
    return counts, sums, cost


def assign(block: Centred, centres: Array, is_sparse: bool) -> tuple[Array, float]:
    """Each row's centre, and the sum of squared distances: for sparse data, less its energy."""
    products = block.times(centres.T)
    labels = clustering.nearest(products, centres)
    if is_sparse:
        own = products[np.arange(len(labels)), labels]
        return labels, float(np.sum(np.vecdot(centres, centres)[labels] - 2 * own))
    pieces = block.explicit(1 << 17)
    return labels, sum(linalg.energy(tile - centres[labels[rows]]) for rows, tile in pieces)


def is_sparse_at(site: SiteView) -> bool:
    return site.shard.is_sparse and not site.find(Subspace)


def whole_cost(site: SiteView, added: float) -> float:
    """From the sum of what `assign` gave."""
    return max(added + site.share.energy(), 0.0) if is_sparse_at(site) else added


def _sums(block: Centred, labels: Array, k: int) -> Array:
    return block.transposed_times(labels[:, None] == np.arange(k)).T


def released(site: SiteView, counts: Array) -> Array:
    return np.where(counts > 1, counts, 0) if site.withholds_raw else counts
