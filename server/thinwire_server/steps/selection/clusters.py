"""The steps of k-means that are no sums: a site's own groups, and its rows' clusters."""

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods import clustering
from thinwire_common.methods.clustering import Clustering
from thinwire_common.methods.subsets import coding
from thinwire_common.numerics import hashing
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_data.centred import Centred
from thinwire_data.sums import clusters
from thinwire_server.models import Model
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers
from thinwire_server.steps.selection.row_files import write_rows

_GROUPING_ITERATIONS = 5


@answers(pb.GroupRows)
def group_rows(session: Session, step: pb.GroupRows) -> pb.RowGroups:
    count, seed = step.groups, step.seed
    if step.HasField("basis"):
        clusters.project(session, session.operand(step.basis))
    if not count:
        raise InputError("rows cannot be put in 0 groups")
    limits.check_shape(count, clusters.width_of(session))

    def group(points: Array, weights: Array, start: int) -> Clustering:
        if len(points) <= count:
            return Clustering(points, weights, 0.0)
        own_seed = hashing.derive(seed, start, len(points))
        return clustering.cluster(points, weights, count, own_seed, _GROUPING_ITERATIONS)

    def work(block: Centred, start: int) -> Clustering:
        points = np.concatenate([tile.copy() for _, tile in block.explicit()])
        return group(points, np.ones(len(points)), start)

    whole, cost = Clustering(np.zeros((0, clusters.width_of(session))), np.zeros(0), 0.0), 0.0
    for number, part in enumerate(clusters.map_points(session, work)):
        weights = np.concatenate([whole.weights, part.weights])
        points = np.concatenate([whole.centres, part.centres])
        whole = group(points[weights > 0], weights[weights > 0], number)
        cost += part.cost + whole.cost
    return _groups(session, whole.weights, whole.centres, np.zeros(1), cost)


@answers(pb.MoveCentres)
def move_centres(session: Session, step: pb.MoveCentres) -> pb.RowGroups:
    """As coordinators before declared sums ask for `cluster_sums` in an open run."""
    centres = clusters.moved(session, step.move)
    counts, sums, cost = (clusters.lifted_sums if step.lift else clusters.sums_at)(session, centres)
    means = sums / np.maximum(counts, 1)[:, None]
    return _groups(session, counts, means, np.zeros(1) if step.lift else centres, cost)


@answers(pb.AssignRows)
def assign_rows(session: Session, step: pb.AssignRows) -> pb.RowsAssigned:
    if session.find(clusters.Subspace):
        raise InputError("rows are assigned to whole centres, not to projected ones")
    centres, shift = clusters.moved(session, step.move), session.share.shift()
    is_sparse = clusters.is_sparse_at(session)
    parts = list(session.share.map(lambda block, _: clusters.assign(block, centres, is_sparse)))
    labels = np.concatenate([np.zeros(0, np.intp), *(own for own, _ in parts)])
    reply = pb.RowsAssigned()
    if not session.masked:
        reply.counts.extend(np.bincount(labels, minlength=len(centres)).tolist())
        reply.cost = clusters.whole_cost(session, sum(cost for _, cost in parts))
    reply.file = write_rows(session, "clusters", ["cluster"], lambda: [labels[:, None]])
    if (weights := session.share.weights) is not None:
        centres = np.divide(centres, weights, out=np.zeros_like(centres), where=weights > 0)
    arrays = {"centres": centres if shift is None else centres + shift}
    session.keep(Model(arrays))
    return reply


def _groups(
    session: Session, counts: Array, means: Array, centres: Array, cost: float
) -> pb.RowGroups:
    counts = clusters.released(session, counts)
    if np.any(counts == 1):
        session.reveal(clusters.LONE_ROW)
    means = np.where(counts[:, None] > 0, means, centres)
    message = coding.encode_centres(means - centres, means, cost / max(session.share.shape[0], 1))
    return pb.RowGroups(counts=counts.astype(np.int64).tolist(), means=message, cost=cost)
