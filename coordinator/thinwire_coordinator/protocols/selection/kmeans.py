"""k-means with only centres and counts on the wire. Rows only.

    ...   a PCA of r = k + 10 components; every server projects its rows
    up    4k + 32 small clusters of the projected rows, from which the coordinator starts k centres
    both  Lloyd's iterations in the subspace: moves down, counts and means up
    both  the same in all d columns, a few times
    both  the last move down; counts and the cost up

Narrow data is not projected. Cost beyond the PCA: 2 s k r numbers an iteration, then 2 s k d.
A masked run finds its small clusters from sums alone: see `clusters`.
Like any k-means this finds a local optimum; the cost reported is that of the centres returned.
"""

from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import RefusedError
from thinwire_common.mentions import opt
from thinwire_common.methods import clustering
from thinwire_common.methods.subsets import coding
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.low_rank import task as low_rank
from thinwire_coordinator.protocols.low_rank.closing import HELD_BASIS
from thinwire_coordinator.protocols.low_rank.model import keep_model
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run
from thinwire_coordinator.protocols.selection import ending
from thinwire_coordinator.protocols.selection.clusters import Clusters
from thinwire_coordinator.protocols.setup import standardise
from thinwire_coordinator.protocols.setup.layout import lay_out, require_partition

_SPARE_DIRECTIONS = 10
_MOST_DIRECTIONS = 100
_EPS = 0.05
_STARTS = 20
_START_ITERATIONS = 100
# Iterations stop when the next move would lower the cost by less than this share, or at a limit.
_NARROW_LIMITS = 2e-5, 50
_WIDE_LIMITS = 2e-4, 8


@dataclass
class _Centres:
    """What the servers hold, and where the centres should be."""

    held: Array
    wanted: Array
    counts: Array
    cost_a_row: float

    def move(self) -> Matrix:
        message = coding.encode_centres(self.wanted - self.held, self.wanted, self.cost_a_row)
        self.held = self.held + coding.decode_centres(message, *self.held.shape)
        return message


def conduct(run: Run, task: pb.KMeansTask) -> Conversation[Outcome]:
    require_partition(run, "kmeans", "rows")
    layout = yield from lay_out(run, centre=not run.is_masked)
    (n, d), k = layout.shape, task.k
    ending.check_count(opt.k, k, n, "rows")
    width = min(k + _SPARE_DIRECTIONS, _MOST_DIRECTIONS)
    width = width if 2 * width <= d and width < n else d
    mean, scale = yield from _centre(run, layout, width, task.scale)
    squares = yield from standardise.squares_about(run, mean)
    yield from standardise.subtract(run, mean, 0.0)
    clusters = Clusters(run, np.sqrt(squares / n) / scale)
    centres = yield from _start(run, layout, clusters, k, width)
    converged = yield from _iterate(clusters, layout, centres, *_NARROW_LIMITS)
    if width < d:
        request = pb.SumClusters(move=centres.move(), lift=True)
        found = yield from clusters.step("lift", request, centres.counts, n * centres.cost_a_row)
        centres = _Centres(np.zeros((k, d)), found.offsets, found.counts, found.cost / n)
        converged = yield from _iterate(clusters, layout, centres, *_WIDE_LIMITS)
    sizes, cost, assigned = yield from clusters.assign(
        centres.move(), centres.counts, n * centres.cost_a_row
    )
    facts = layout.facts() | {
        "k": k,
        "cost": cost,
        "sizes": sizes.tolist(),
        "dimensions": width,
        "converged": converged,
        "assignments": [reply.file or None for reply in assigned],
    }
    arrays = {"centres": centres.held * scale + mean, "sizes": sizes}
    run.broadcast = {"centres": arrays["centres"]}
    if task.scale:
        arrays["scale"], run.prepared.facts["scale"] = scale, True
    return Outcome("kmeans", arrays, layout.labels, facts)


def _centre(
    run: Run, layout: Layout, width: int, scaled: bool
) -> Conversation[tuple[Array, Array]]:
    """The mean, and what each column is divided by. The servers then divide by that, and hold a
    basis if `width` asks for a projection."""
    if width == layout.shape[1] and scaled:
        return (yield from standardise.centre_and_scale(run, layout))
    if width == layout.shape[1]:
        return (yield from standardise.centre(run))[0], np.ones(width)
    protocol = "auto" if run.is_masked else "fss"
    task = LowRankTask(centre=True, scale=scaled, k=width, eps=_EPS, protocol=protocol)
    pca = yield from low_rank.decompose(run, layout, task)
    model = yield from keep_model(pca, last=False)
    return model["mean"], model["scale"]


def _start(
    run: Run, layout: Layout, clusters: Clusters, k: int, width: int
) -> Conversation[_Centres]:
    basis = HELD_BASIS if width < layout.shape[1] else None
    points, counts, own_cost = yield from clusters.small_groups(basis, width, 4 * k + 32, k)
    weights = counts.astype(np.float64)
    points, weights = points[weights > 0], weights[weights > 0]
    if len(points) < k and layout.withholds_raw:
        raise RefusedError(
            f"the sites withhold raw data, and have too few rows to start {k} centres without it"
        )
    starts = (
        clustering.cluster(points, weights, k, run.seed("start", number), _START_ITERATIONS)
        for number in range(_STARTS)
    )
    best = min(starts, key=lambda start: start.cost)
    cost = best.cost + own_cost
    order = np.argsort(-best.weights, kind="stable")
    return _Centres(np.zeros((k, width)), best.centres[order], best.weights[order], cost / run.rows)


def _iterate(
    clusters: Clusters, layout: Layout, centres: _Centres, tolerance: float, most: int
) -> Conversation[bool]:
    """Returns whether the centres settled."""
    name = "lloyd" if centres.held.shape[1] == layout.shape[1] else "projected lloyd"
    for _ in range(most):
        request, cost = pb.SumClusters(move=centres.move()), centres.cost_a_row * layout.shape[0]
        found = yield from clusters.step(name, request, centres.counts, cost)
        counts, offsets, cost = found.counts, found.offsets, found.cost
        centres.wanted, centres.counts = centres.held + offsets, counts
        centres.cost_a_row = cost / layout.shape[0]
        gain = counts @ np.vecdot(offsets, offsets)
        if gain <= tolerance * cost + 1e-28 * counts @ np.vecdot(centres.held, centres.held):
            return True
    return False
