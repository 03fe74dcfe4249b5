"""The steps of k-means. Only means and counts leave the site; which row is where does not."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods import clustering
from thinwire_common.methods.clustering import Clustering
from thinwire_common.methods.subsets import coding
from thinwire_common.numerics import hashing, linalg
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire import codec
from thinwire_data.centred import Centred, centred
from thinwire_data.sources.memory import InMemory
from thinwire_server.models import Model
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers
from thinwire_server.steps.selection.row_files import write_rows

T = TypeVar("T")

_GROUPING_ITERATIONS = 5
_CACHED_ENTRIES = 1 << 25


@dataclass(frozen=True)
class _Subspace:
    """Rows are clustered by their coordinates in `basis`."""

    basis: Array
    coordinates: Array | None  # if they are few enough to keep


@dataclass(frozen=True)
class _Centres:
    values: Array


@answers(pb.GroupRows)
def group_rows(session: Session, step: pb.GroupRows) -> pb.RowGroups:
    count, seed = step.groups, step.seed
    if step.HasField("basis"):
        _project(session, session.operand(step.basis))
    if not count:
        raise InputError("rows cannot be put in 0 groups")
    limits.check_shape(count, _width(session))

    def group(points: Array, weights: Array, start: int) -> Clustering:
        if len(points) <= count:
            return Clustering(points, weights, 0.0)
        own_seed = hashing.derive(seed, start, len(points))
        return clustering.cluster(points, weights, count, own_seed, _GROUPING_ITERATIONS)

    def work(block: Centred, start: int) -> Clustering:
        points = np.concatenate([tile.copy() for _, tile in block.explicit()])
        return group(points, np.ones(len(points)), start)

    whole, cost = Clustering(np.zeros((0, _width(session))), np.zeros(0), 0.0), 0.0
    for number, part in enumerate(_map_points(session, work)):
        weights = np.concatenate([whole.weights, part.weights])
        points = np.concatenate([whole.centres, part.centres])
        whole = group(points[weights > 0], weights[weights > 0], number)
        cost += part.cost + whole.cost
    return _groups(session, whole.weights, whole.centres, np.zeros(1), cost)


@answers(pb.MoveCentres)
def move_centres(session: Session, step: pb.MoveCentres) -> pb.RowGroups:
    centres = _moved(session, step.move)
    counts, sums, cost = (_lifted_sums if step.lift else _cluster_sums)(session, centres)
    means = sums / np.maximum(counts, 1)[:, None]
    return _groups(session, counts, means, np.zeros(1) if step.lift else centres, cost)


@answers(pb.SumClusters)
def sum_clusters(session: Session, step: pb.SumClusters) -> Matrices:
    if step.HasField("basis"):
        _project(session, session.operand(step.basis))
    centres = _moved(session, step.move)
    if step.for_start:
        session.forget(_Centres)
    if step.lift:
        sizes, sums, cost = _lifted_sums(session, centres)
    else:
        sizes, sums, cost = _cluster_sums(session, centres)
        sums -= sizes[:, None] * centres
    costs = _cluster_costs(session, centres) if step.for_start and not step.lift else [cost]
    counts = _released(session, sizes)
    sums[counts == 0] = 0
    if step.HasField("unit_exponents"):
        exponents = codec.decode(step.unit_exponents, (1, sums.shape[1]))
        sums = np.ldexp(sums, -exponents.clip(-1100, 1100).astype(np.int32))
    terms = np.array([sizes, counts]), np.asarray(costs), sums
    return Matrices(matrices=[session.cover(term).message for term in terms])


@answers(pb.AssignRows)
def assign_rows(session: Session, step: pb.AssignRows) -> pb.RowsAssigned:
    if session.find(_Subspace):
        raise InputError("rows are assigned to whole centres, not to projected ones")
    centres, shift = _moved(session, step.move), session.share.shift()
    is_sparse = _is_sparse(session)
    parts = list(session.share.map(lambda block, _: _assign(block, centres, is_sparse)))
    labels = np.concatenate([np.zeros(0, np.intp), *(own for own, _ in parts)])
    reply = pb.RowsAssigned()
    if not session.masked:
        reply.counts.extend(np.bincount(labels, minlength=len(centres)).tolist())
        reply.cost = _whole_cost(session, sum(cost for _, cost in parts))
    reply.file = write_rows(session, "clusters", ["cluster"], lambda: [labels[:, None]])
    if (weights := session.share.weights) is not None:
        centres = np.divide(centres, weights, out=np.zeros_like(centres), where=weights > 0)
    arrays = {"centres": centres if shift is None else centres + shift}
    session.keep(Model(arrays))
    return reply


def _project(session: Session, basis: Array) -> None:
    share = session.share
    if basis.shape[1] != share.shape[1] or not len(basis):
        raise InputError(f"a basis of shape {basis.shape} does not fit the share")
    is_held = isinstance(session.shard.source, InMemory)
    fits = is_held and share.shape[0] * len(basis) <= _CACHED_ENTRIES
    session.keep(_Subspace(basis, share.times(basis) if fits else None))


def _width(session: Session) -> int:
    subspace = session.find(_Subspace)
    return len(subspace.basis) if subspace else session.share.shape[1]


def _map_points(session: Session, work: Callable[[Centred, int], T]) -> Iterator[T]:
    """Over the rows as they are being clustered: projected, or not."""
    if (subspace := session.find(_Subspace)) is None:
        return session.share.map(work)
    if subspace.coordinates is not None:
        source = InMemory(subspace.coordinates)
        return source.map_blocks(lambda block, start: work(_plain(block), start))
    basis = subspace.basis
    return session.share.map(lambda block, start: work(_plain(block.times(basis.T)), start))


def _plain(points: Array) -> Centred:
    return centred(points, None, None, np.float64)


def _moved(session: Session, message: Matrix) -> Array:
    held = session.find(_Centres)
    move = coding.decode_centres(message, len(held.values) if held else None, _width(session))
    if not len(move):
        raise InputError("there are no centres")
    return session.keep(_Centres(held.values + move if held else move)).values


def _cluster_sums(session: Session, centres: Array) -> tuple[Array, Array, float]:
    """Each cluster's count and sum of rows, and the cost."""
    k, is_sparse = len(centres), _is_sparse(session)

    def work(block: Centred, _: int) -> tuple[Array, Array, float]:
        labels, cost = _assign(block, centres, is_sparse)
        return np.bincount(labels, minlength=k), _sums(block, labels, k), cost

    counts, sums, cost = np.zeros(k, np.int64), np.zeros_like(centres), 0.0
    for part in _map_points(session, work):
        counts, sums, cost = counts + part[0], sums + part[1], cost + part[2]
    return counts, sums, _whole_cost(session, cost)


def _cluster_costs(session: Session, centres: Array) -> Array:
    def work(block: Centred, _: int) -> Array:
        labels, costs = clustering.nearest(block.times(centres.T), centres), np.zeros(len(centres))
        for rows, tile in block.explicit(1 << 17):
            gaps = tile - centres[labels[rows]]
            costs += np.bincount(labels[rows], np.vecdot(gaps, gaps), len(centres))
        return costs

    return sum(_map_points(session, work), np.zeros(len(centres)))


def _lifted_sums(session: Session, centres: Array) -> tuple[Array, Array, float]:
    """As `_cluster_sums`, of the unprojected rows. The projection ends."""
    basis, k, d = session.recall(_Subspace).basis, len(centres), session.share.shape[1]
    limits.check_shape(k, d)
    session.forget(_Subspace)
    session.forget(_Centres)

    def work(block: Centred, _: int) -> tuple[Array, Array]:
        labels = clustering.nearest(block.times(basis.T @ centres.T), centres)
        return np.bincount(labels, minlength=k), _sums(block, labels, k)

    counts, sums = np.zeros(k, np.int64), np.zeros((k, d))
    for part in session.share.map(work):
        counts, sums = counts + part[0], sums + part[1]
    means = sums / np.maximum(counts, 1)[:, None]
    cost = max(session.share.energy() - float(np.vdot(means, sums)), 0)
    return counts, sums, cost


def _assign(block: Centred, centres: Array, is_sparse: bool) -> tuple[Array, float]:
    """Each row's centre, and the sum of squared distances: for sparse data, less its energy."""
    products = block.times(centres.T)
    labels = clustering.nearest(products, centres)
    if is_sparse:
        own = products[np.arange(len(labels)), labels]
        return labels, float(np.sum(np.vecdot(centres, centres)[labels] - 2 * own))
    pieces = block.explicit(1 << 17)
    return labels, sum(linalg.energy(tile - centres[labels[rows]]) for rows, tile in pieces)


def _is_sparse(session: Session) -> bool:
    return session.shard.is_sparse and not session.find(_Subspace)


def _whole_cost(session: Session, added: float) -> float:
    """From the sum of what `_assign` gave."""
    return max(added + session.share.energy(), 0.0) if _is_sparse(session) else added


def _sums(block: Centred, labels: Array, k: int) -> Array:
    return block.transposed_times(labels[:, None] == np.arange(k)).T


def _released(session: Session, counts: Array) -> Array:
    if session.site.withholds_raw:
        counts = np.where(counts > 1, counts, 0)
    if np.any(counts == 1):
        session.reveal("a row that is alone in its cluster")
    return counts


def _groups(
    session: Session, counts: Array, means: Array, centres: Array, cost: float
) -> pb.RowGroups:
    counts = _released(session, counts)
    means = np.where(counts[:, None] > 0, means, centres)
    message = coding.encode_centres(means - centres, means, cost / max(session.share.shape[0], 1))
    return pb.RowGroups(counts=counts.astype(np.int64).tolist(), means=message, cost=cost)
